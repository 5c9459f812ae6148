package fetch

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"
)

// liveness tells a server that is slow with one file from one that is down. A mirror that
// fills itself on demand is silent while it downloads a large atom, but answers all else.
type liveness struct {
	lastAnswer atomic.Pointer[time.Time]
	probing    atomic.Bool
}

func (l *liveness) note(resp *http.Response) {
	if resp.StatusCode < http.StatusInternalServerError {
		l.lastAnswer.Store(new(time.Now()))
	}
}

func (l *liveness) answeredSince(moment time.Time) bool {
	last := l.lastAnswer.Load()
	return last != nil && last.After(moment)
}

// probe asks for a small file while another request has been late since the given moment,
// unless the server has answered meanwhile. A server that has never answered is taken to be down.
func (w *webOrigin) probe(ctx context.Context, lateSince time.Time) {
	l := &w.liveness
	if l.lastAnswer.Load() == nil || l.answeredSince(lateSince) || !l.probing.CompareAndSwap(false, true) {
		return
	}
	defer l.probing.Store(false)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, w.url(mirrorsPath).String(), nil)
	pool, poolErr := w.transports()
	if err != nil || poolErr != nil {
		return
	}
	setHeaders(req.Header, query{})
	if resp, _, err := w.exchange(pool, req); err == nil {
		_ = resp.Body.Close()
	}
}
