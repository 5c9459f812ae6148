package fetch

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// maxIdleConnections lets a bulk fetch use its connections again in each round.
const maxIdleConnections = 256

// transports hold a source's connections. There are two because a source that is confined to
// public addresses may still go through a proxy on a private one.
type transports struct{ direct, proxied *http.Transport }

// transports are built on first use, so that commands that fetch nothing need not read the CA file.
func (w *webOrigin) transports() (*transports, error) {
	if pool := w.pool.Load(); pool != nil {
		return pool, nil
	}
	roots, err := loadRoots(w.options.CAFile)
	if err != nil {
		return nil, err
	}
	timeout := w.options.Timeout
	dialer := &net.Dialer{Timeout: timeout}
	direct := &http.Transport{
		DialContext:            hedged(dialer.DialContext),
		TLSClientConfig:        &tls.Config{RootCAs: roots},
		TLSHandshakeTimeout:    timeout,
		DisableCompression:     true,
		MaxIdleConns:           maxIdleConnections,
		MaxIdleConnsPerHost:    maxIdleConnections,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 256 << 10,
		ForceAttemptHTTP2:      true,
		// Without pings, every later request would go to a dead connection and time out there.
		HTTP2: &http.HTTP2Config{SendPingTimeout: timeout / 2, PingTimeout: timeout / 2},
	}
	proxied := direct.Clone()
	proxied.Proxy = http.ProxyFromEnvironment
	if within := w.options.Within; within != nil {
		direct.DialContext = hedged((&net.Dialer{Timeout: timeout, Control: within.checkDial}).DialContext)
	}
	w.pool.CompareAndSwap(nil, &transports{direct, proxied})
	return w.pool.Load(), nil
}

// dropPool makes later requests open new connections. Those in progress go on.
func (w *webOrigin) dropPool(old *transports) {
	w.pool.CompareAndSwap(old, &transports{old.direct.Clone(), old.proxied.Clone()})
	old.direct.CloseIdleConnections()
	old.proxied.CloseIdleConnections()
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

func sameOrigin(a, b *url.URL) bool {
	port := func(u *url.URL) string {
		return cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	}
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}
