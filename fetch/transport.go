package fetch

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/tomlfile"
)

// transports are two because a confined source may go through a proxy on a private address.
type transports struct{ direct, proxied *http.Transport }

// transports are built on first use, so that commands that fetch nothing need not read the CA file.
func (w *webOrigin) transports() (*transports, error) {
	if ready := w.ready.Load(); ready != nil {
		return ready, nil
	}
	roots, err := loadRoots(w.options.CAFile)
	if err != nil {
		return nil, err
	}
	timeout := w.options.Timeout
	dialer := &net.Dialer{Timeout: timeout}
	direct := &http.Transport{
		DialContext:            dialer.DialContext,
		TLSClientConfig:        &tls.Config{RootCAs: roots},
		TLSHandshakeTimeout:    timeout,
		DisableCompression:     true,
		MaxIdleConns:           parallelRequests,
		MaxIdleConnsPerHost:    parallelRequests,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 256 << 10,
		ForceAttemptHTTP2:      true,
		// Without pings, every later request would go to a dead connection and time out there.
		HTTP2: &http.HTTP2Config{SendPingTimeout: timeout / 2, PingTimeout: timeout / 2},
	}
	proxied := direct.Clone()
	proxied.Proxy = http.ProxyFromEnvironment
	if within := w.options.Within; within != nil {
		direct.DialContext = (&net.Dialer{Timeout: timeout, Control: within.checkDial}).DialContext
	}
	w.ready.CompareAndSwap(nil, &transports{direct, proxied})
	return w.ready.Load(), nil
}

func loadRoots(caFile string) (*x509.CertPool, error) {
	if caFile == "" {
		return nil, nil
	}
	data, err := os.ReadFile(caFile)
	if err != nil {
		return nil, atom.Errorf(atom.Config, "ca_file cannot be read: %w", withoutPath(err))
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if text, err := tomlfile.Text(data); err != nil || !roots.AppendCertsFromPEM([]byte(text)) {
		return nil, atom.Errorf(atom.Config, "ca_file holds no PEM certificate; convert it with `openssl x509`")
	}
	return roots, nil
}

// RoundTrip sends one hop of a request, so each redirect gets its own checks and its own watchdog.
func (w *webOrigin) RoundTrip(req *http.Request) (*http.Response, error) {
	ready, err := w.transports()
	if err != nil {
		return nil, err
	}
	if within := w.options.Within; within != nil {
		if err := within.checkURL(req.URL); err != nil {
			return nil, atom.Errorf(atom.Unreachable, "refused a redirect: %w", err)
		}
	}
	own := sameOrigin(req.URL, &w.base)
	ctx, transport := req.Context(), ready.direct
	if proxy, _ := http.ProxyFromEnvironment(req); proxy != nil {
		transport = ready.proxied
	} else if own && w.network.Load() == nil {
		ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: w.noteNetwork})
	}
	authorization := ""
	if own {
		if authorization, err = w.authorization(); err != nil {
			return nil, err
		}
	}
	dog := startWatchdog(ctx, w.options.Timeout)
	req = req.Clone(dog.ctx)
	if authorization != "" {
		req.Header.Set("Authorization", authorization)
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		defer dog.stop()
		return nil, dog.explain(err)
	}
	resp.Body = dog.watch(resp.Body)
	return resp, nil
}

func sameOrigin(a, b *url.URL) bool {
	port := func(u *url.URL) string {
		return cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	}
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

func (w *webOrigin) authorization() (string, error) {
	if w.options.Token != nil {
		token, err := w.options.Token()
		if err != nil {
			return "", atom.Errorf(atom.Config, "%w", err)
		}
		return "Bearer " + token, nil
	}
	if w.user != nil {
		password, _ := w.user.Password()
		return "Basic " + base64.StdEncoding.EncodeToString([]byte(w.user.Username()+":"+password)), nil
	}
	return "", nil
}

// classify gives an error of net/http a kind. Such errors quote URLs and, at times, the
// server's own words, so the result keeps neither quoted text nor the original error.
func (w *webOrigin) classify(err error) error {
	if typed, ok := errors.AsType[*atom.Error](err); ok {
		return typed
	}
	if outer, ok := errors.AsType[*url.Error](err); ok {
		err = outer.Err
	}
	message, _, _ := strings.Cut(err.Error(), ` "`)
	network, isNetwork := errors.AsType[net.Error](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	lookup, _ := errors.AsType[*net.DNSError](err)
	switch {
	case untrusted:
		return atom.Errorf(atom.Unreachable, "%s; if you trust this server, name its CA in ca_file", message)
	case isNetwork && network.Timeout():
		return timeoutError(w.options.Timeout)
	case errors.Is(err, context.Canceled), lookup != nil && lookup.IsNotFound:
		return atom.Errorf(atom.Unreachable, "%s", message)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		message = "the connection closed before the answer was complete"
	}
	return atom.Errorf(atom.Unreachable, "%w", passing{error: errors.New(message)})
}
