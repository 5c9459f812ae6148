package git

import (
	"errors"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/internal/source/web"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// Git passes on the words of libcurl, which differ from one version and TLS library to the next.
func TestAFailureToConnectIsUnderstoodInEachWordingOfLibcurl(t *testing.T) {
	const untrusted, atProxy, atHost = "untrusted", "at the proxy", "at the host"
	remote := Remote{URL: "https://forge.example/atoms.git"}
	for message, want := range map[string]string{
		"server certificate verification failed. CAfile: none CRLfile: none":                                  untrusted,
		"SSL certificate problem: self-signed certificate":                                                    untrusted,
		"SSL certificate OpenSSL verify result: self-signed certificate (18)":                                 untrusted,
		"Failed to connect to 127.0.0.1 port 9 after 0 ms: Couldn't connect to server":                        atProxy,
		"Failed to connect to forge.example port 443 via 127.0.0.1 after 0 ms: Could not connect to server":   atProxy,
		"Failed to connect to forge.example:443 over proxy 127.0.0.1 after 0 ms: Could not connect to server": atProxy,
		"Could not resolve proxy: proxy.example":                                                              atProxy,
		"CONNECT tunnel failed, response 502":                                                                 atProxy,
		"Failed to connect to forge.example port 443 after 0 ms: Couldn't connect to server":                  atHost,
		"Failed to connect to forge.example:443 after 0 ms: Could not connect to server":                      atHost,
		"Could not resolve host: forge.example":                                                               atHost,
	} {
		got := atHost
		switch err := remote.explain("unable to access '" + remote.URL + "/': " + message); {
		case errors.Is(err, errUntrusted):
			got = untrusted
		case strings.HasSuffix(err.Error(), web.ProxyHint):
			got = atProxy
		}
		Equal(t, message, got, want)
	}
}

func TestAMessageNamesNoLocalPath(t *testing.T) {
	remote := Remote{URL: "file:///home/me/atoms.git", Options: web.Options{CAFile: "/tmp/atoms-git-1/ca.pem"}}
	Equal(t, "the message", remote.explain("/home/me/atoms.git: /tmp/atoms-git-1/ca.pem").Error(), "git: the repository: ca_file")
}
