package fetch

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// roundTrip sends one hop of a request, so each redirect gets its own checks and its own watchdog.
func (w *webOrigin) roundTrip(req *http.Request) (*http.Response, error) {
	if within := w.options.Within; within != nil {
		if err := within.checkURL(req.URL); err != nil {
			return nil, atom.Errorf(atom.Unreachable, "refused a redirect: %w", err)
		}
	}
	late := time.Now().Add(w.options.Timeout / 2)
	probeCtx, stopProbe := context.WithCancel(req.Context())
	defer stopProbe()
	probe := func() { w.probe(probeCtx, late) }
	resp, reused, err := w.sendHop(req, probe)
	if errors.Is(err, errTimeout) && reused {
		// After a change of network, every pooled connection is dead. The pool is a new one by now.
		resp, _, err = w.sendHop(req, probe)
	}
	if errors.Is(err, errTimeout) && w.liveness.answeredSince(late) {
		return nil, atom.Errorf(atom.Unreachable, "%w (%w)", err, errSlowFile)
	}
	return resp, err
}

// sendHop calls whenSlow if half the timeout passes without an answer.
func (w *webOrigin) sendHop(req *http.Request, whenSlow func()) (resp *http.Response, reused bool, err error) {
	pool, err := w.transports()
	if err != nil {
		return nil, false, err
	}
	defer time.AfterFunc(w.options.Timeout/2, whenSlow).Stop()
	resp, reused, err = w.exchange(pool, req)
	if errors.Is(err, errTimeout) && reused {
		w.dropPool(pool)
	}
	return resp, reused, err
}

// exchange sends one request with its credential, and reports whether its connection had been used before.
func (w *webOrigin) exchange(pool *transports, req *http.Request) (*http.Response, bool, error) {
	own := sameOrigin(req.URL, &w.base)
	transport := pool.direct
	if proxy, _ := http.ProxyFromEnvironment(req); proxy != nil {
		transport = pool.proxied
	}
	var reused atomic.Bool
	ctx := httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		reused.Store(info.Reused || info.WasIdle)
		if own && transport == pool.direct && w.network.Load() == nil {
			w.noteNetwork(info)
		}
	}})
	dog := startWatchdog(ctx, w.options.Timeout)
	req = req.Clone(dog.ctx)
	if own && w.hasCredential() {
		authorization, err := w.authorization()
		if err != nil {
			dog.stop()
			return nil, false, err
		}
		req.Header.Set("Authorization", authorization)
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		defer dog.stop()
		return nil, reused.Load(), dog.explain(err)
	}
	if own {
		w.liveness.note(resp)
	}
	resp.Body = dog.watch(resp.Body)
	return resp, reused.Load(), nil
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
	return atom.Errorf(atom.Unreachable, "%w", transient{error: errors.New(message)})
}
