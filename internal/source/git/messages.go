package git

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/archive"
	"github.com/atomcache/atomcache/internal/source/web"
)

// counter counts the bytes that are written to it.
type counter struct{ written *atomic.Int64 }

func (c *counter) Write(p []byte) (int, error) {
	c.written.Add(int64(len(p)))
	return len(p), nil
}

// tail keeps the end of git's messages.
type tail struct {
	text    []byte
	written atomic.Int64
}

func (t *tail) Write(p []byte) (int, error) {
	t.written.Add(int64(len(p)))
	t.text = append(t.text, p...)
	t.text = t.text[max(len(t.text)-maxMessageSize, 0):]
	return len(p), nil
}

// complaints leaves out the progress meters, and what could repeat a credential: the server's words, a script's trace,
// and git's warnings about a helper. Over HTTP, where the user's helpers run, it keeps only what git itself says.
func (t *tail) complaints(overHTTP bool) string {
	var lines []string
	for line := range strings.FieldsFuncSeq(string(t.text), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if !unwanted.MatchString(line) && (!overHTTP || ownError.MatchString(line) || causeOf(line) != nil) {
			lines = append(lines, strings.TrimSpace(strings.TrimPrefix(line, "fatal: ")))
		}
	}
	return strings.Join(lines, " ")
}

var (
	unwanted = regexp.MustCompile(`^(remote:|warning:|\++ )|% \(`)
	ownError = regexp.MustCompile(`^(fatal|error|git|ssh| +redirect): `)
)

// tellsOfRateLimit goes by the server's words, since git does not show the headers of a 403.
func (t *tail) tellsOfRateLimit() bool { return rateLimit.Match(t.text) }

var rateLimit = regexp.MustCompile(`(?im)^remote:.*rate.limit`)

// Git has one exit code for every failure, so only its words tell them apart.
var causes = []struct {
	err     error
	phrases []string
}{
	{errOtherOwner, []string{"safe.directory"}},
	{errBadProxy, []string{"Unsupported proxy", "Invalid proxy URL"}},
	{errProxyRefused, []string{"response 403", "response 407", "403 from proxy", "407 from proxy", "returned error: 407"}},
	{errRefused, []string{
		"Authentication failed", "could not read Username", "could not read Password", "Permission denied (",
		"is not authorized to", "returned error: 401", "returned error: 403",
	}},
	{errHostKey, []string{"Host key verification failed"}},
	{errBundle, []string{"to be a .git file", "invalid gitfile format"}},
	{errLacksObjects, []string{"repository corruption on the remote side"}},
	{errNoRepository, []string{
		"' not found", "Repository not found", "does not appear to be a git repository", "is this a git repository?",
		"Cannot find repository", "returned error: 400",
	}},
	{errAbsent, []string{"couldn't find remote ref", "not our ref", "not a tree object"}},
	{errOnlyRefs, []string{"unadvertised object"}},
	{source.ErrInternal, []string{"returned error: 500"}},
	{archive.ErrUnpackedSize, []string{"attempting to allocate"}},
	{errTooManyRequests, []string{"returned error: 429"}},
	{errUntrusted, []string{"certificate verification failed", "SSL certificate problem", "OpenSSL verify result"}},
	{errWrongHost, []string{"certificate subject name"}},
	{errMoved, []string{"returned error: 301", "returned error: 302", "returned error: 307", "returned error: 308"}},
}

func causeOf(message string) error {
	for _, cause := range causes {
		if slices.ContainsFunc(cause.phrases, func(phrase string) bool { return strings.Contains(message, phrase) }) {
			return cause.err
		}
	}
	return nil
}

// secretsInURL are its user, its password, in which people leave a slash unencoded, and its query.
var secretsInURL = regexp.MustCompile(`://(?:\S*@)?([^\s'?]*)(?:\?[^\s']*)?`)

var connectFailure = regexp.MustCompile(`Failed to connect to (\S+)(?: port |:)(\d+)( via | over proxy )?`)

// failedAtProxy also holds if git could not reach some other host than the repository's, since it may not call that a proxy.
func (r Remote) failedAtProxy(message string) bool {
	own, err := url.Parse(r.URL)
	if peer := connectFailure.FindStringSubmatch(message); peer != nil && err == nil {
		return peer[3] != "" || !web.SameOrigin(own, &url.URL{Scheme: own.Scheme, Host: net.JoinHostPort(peer[1], peer[2])})
	}
	return strings.Contains(message, "resolve proxy") || strings.Contains(message, " CONNECT")
}

func (r Remote) explain(message string) error {
	// A local path must not reach the notes in a cache root.
	message = strings.ReplaceAll(message, strings.TrimPrefix(r.URL, "file://"), "the repository")
	if r.CAFile != "" {
		message = strings.ReplaceAll(message, r.CAFile, "ca_file")
	}
	message = secretsInURL.ReplaceAllString(message, "://$1")
	switch cause := causeOf(message); {
	case errors.Is(cause, errOtherOwner), errors.Is(cause, errBadProxy):
		return cause // Git's advice on the one needs the path, and of the other it may quote the password.
	case cause != nil:
		return fmt.Errorf("%w (git: %s)", cause, message)
	case r.failedAtProxy(message):
		message += web.ProxyHint
	}
	return fmt.Errorf("git: %s", message)
}
