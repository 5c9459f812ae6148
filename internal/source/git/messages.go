package git

import (
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/atomcache/atomcache/internal/source"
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

// complaints leaves out the progress meters, and the server's own words, which could repeat a credential.
func (t *tail) complaints() string {
	var lines []string
	for line := range strings.FieldsFuncSeq(string(t.text), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if !strings.HasPrefix(line, "remote:") && !strings.Contains(line, "% (") {
			lines = append(lines, strings.TrimPrefix(line, "fatal: "))
		}
	}
	return strings.Join(lines, " ")
}

// tellsOfRateLimit goes by the server's words, since git does not show the headers of a 403.
func (t *tail) tellsOfRateLimit() bool { return rateLimit.Match(t.text) }

var rateLimit = regexp.MustCompile(`(?im)^remote:.*rate.limit`)

// Git has one exit code for every failure, so only its words tell them apart.
var causes = []struct {
	err     error
	phrases []string
}{
	{errRefused, []string{
		"Authentication failed", "could not read Username", "could not read Password", "Permission denied (",
		"Host key verification failed", "returned error: 401", "returned error: 403",
	}},
	{errNoRepository, []string{
		"' not found", "Repository not found", "does not appear to be a git repository", "is this a git repository?",
		"returned error: 400",
	}},
	{errAbsent, []string{"couldn't find remote ref", "not our ref", "unadvertised object"}},
	{source.ErrInternal, []string{"returned error: 500"}},
	{errTooManyRequests, []string{"returned error: 429"}},
	{errUntrusted, []string{"certificate verification failed", "SSL certificate problem"}},
	{errMoved, []string{"returned error: 301", "returned error: 302", "returned error: 307", "returned error: 308"}},
}

// userInURL may be a token.
var userInURL = regexp.MustCompile(`://[^/\s]*@`)

var connectFailure = regexp.MustCompile(`Failed to connect to (\S+) port (\d+)( via )?`)

// failedAtProxy also holds if git could not reach some other host than the repository's, since it may not call that a proxy.
func (r Remote) failedAtProxy(message string) bool {
	own, err := url.Parse(r.URL)
	if peer := connectFailure.FindStringSubmatch(message); peer != nil && err == nil {
		return peer[3] != "" || !web.SameOrigin(own, &url.URL{Scheme: own.Scheme, Host: net.JoinHostPort(peer[1], peer[2])})
	}
	return strings.Contains(message, "resolve proxy") || strings.Contains(message, " CONNECT")
}

func (r Remote) explain(message string) error {
	if strings.Contains(message, "safe.directory") {
		return errOtherOwner // Git's own advice has the path, which is taken out below.
	} else if strings.Contains(message, "Unsupported proxy") || strings.Contains(message, "Invalid proxy URL") {
		return errBadProxy // Git quotes some part of it, which may be the password.
	} else if r.failedAtProxy(message) {
		message += web.ProxyHint
	}
	// A local path must not reach the notes in a cache root.
	message = strings.ReplaceAll(message, strings.TrimPrefix(r.URL, "file://"), "the repository")
	message = userInURL.ReplaceAllString(message, "://")
	for _, cause := range causes {
		for _, phrase := range cause.phrases {
			if strings.Contains(message, phrase) {
				return fmt.Errorf("%w (git: %s)", cause.err, message)
			}
		}
	}
	return fmt.Errorf("git: %s", message)
}
