//go:build linux

package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// gitHub stands in for the hosts of the built-in catalogs. It is an HTTPS proxy on loopback that leads every
// tunnel to one Origin, with a certificate for those hosts. Nothing leaves the machine.
type gitHub struct {
	*Origin
	proxy  string
	caFile string
}

func newGitHub(t *testing.T) *gitHub {
	certificate := selfSigned("codeload.github.com", "raw.githubusercontent.com", "schema-atoms.com")
	g := &gitHub{Origin: NewOrigin(t), caFile: filepath.Join(t.TempDir(), "ca.pem")}
	Check(t, os.WriteFile(g.caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]}), 0o644))

	secure := httptest.NewUnstartedServer(g.Origin)
	secure.TLS, secure.EnableHTTP2 = &tls.Config{Certificates: []tls.Certificate{certificate}}, true
	secure.StartTLS()
	t.Cleanup(secure.Close)
	proxy := httptest.NewServer(tunnelTo(secure.Listener.Addr().String()))
	t.Cleanup(proxy.Close)
	g.proxy = proxy.URL
	return g
}

func selfSigned(hosts ...string) tls.Certificate {
	key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		DNSNames: hosts, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
	}
	der := Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
}

// tunnelTo answers every CONNECT with a tunnel to address, whatever host it names.
func tunnelTo(address string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		server, err := net.Dial("tcp", address)
		if err != nil || r.Method != http.MethodConnect {
			http.Error(w, "no tunnel", http.StatusBadGateway)
			return
		}
		defer server.Close()
		client, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer client.Close()
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			_, _ = io.Copy(server, client)
			_ = server.Close()
		}()
		_, _ = io.Copy(client, server)
	}
}

// serve makes an archive the head of a public catalog, and also gives it under each further ref.
func (g *gitHub) serve(catalog, archive string, refs ...string) {
	for _, ref := range append(refs, "HEAD") {
		g.Put("convergent-systems-co/"+catalog+"/tar.gz/"+ref, archive)
	}
}

// freshWorld is a home with an empty config, from which the built-in catalogs lead to g.
func (g *gitHub) freshWorld(t *testing.T) *world {
	w := worldOn(t, g.Origin)
	Files{".atoms/config.toml": ""}.Write(t, w.home) // Without any, /etc's would be read.
	w.env = append(w.env, "HTTPS_PROXY="+g.proxy, "SSL_CERT_FILE="+g.caFile)
	return w
}
