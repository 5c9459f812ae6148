package web

import (
	"net/http/httptrace"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"syscall"

	"github.com/atomcache/atomcache/atom"
)

// Network is a class of IP address: "loopback", "private", "link-local", or "" for public.
type Network string

// Loopback is the class of this machine's own addresses.
const Loopback Network = "loopback"

const (
	public    Network = ""
	private   Network = "private"
	linkLocal Network = "link-local"
)

// Reach says which mirrors a source may name besides public hosts over HTTPS: those that use
// plain HTTP if it does, and those in the same class of network as itself.
type Reach struct {
	PlainHTTP bool
	Network   Network
}

var (
	carrierNAT  = netip.MustParsePrefix("100.64.0.0/10")
	thisNetwork = netip.MustParsePrefix("0.0.0.0/8")
	nat64       = netip.MustParsePrefix("64:ff9b::/96")
	// Resolvers and proxies read 2130706433, 0x7f.1 and 127.1 as addresses.
	numericHost = regexp.MustCompile(`(^|\.)(0x[0-9a-f]*|[0-9]+)$`)
)

// Reach returns the reach of mirrors that this server names.
func (w *Server) Reach() Reach {
	reach := Reach{PlainHTTP: w.base.Scheme == "http"}
	if seen := w.network.Load(); seen != nil {
		reach.Network = *seen
	} else {
		reach.Network, _ = networkOfHost(w.base.Hostname())
	}
	return reach
}

func (w *Server) noteNetwork(info httptrace.GotConnInfo) {
	if peer, err := netip.ParseAddrPort(info.Conn.RemoteAddr().String()); err == nil {
		w.network.Store(new(networkOf(peer.Addr())))
	}
}

func networkOf(addr netip.Addr) Network {
	if addr = addr.WithZone("").Unmap(); nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	switch {
	case addr.IsLoopback() || addr.IsUnspecified() || thisNetwork.Contains(addr):
		return Loopback
	case addr.IsLinkLocalUnicast():
		return linkLocal
	case addr.IsPrivate() || carrierNAT.Contains(addr) || !addr.IsGlobalUnicast():
		return private
	}
	return public
}

// networkOfHost judges by the name alone, and reports whether the name is a plain one.
func networkOfHost(host string) (network Network, plain bool) {
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	if addr, err := netip.ParseAddr(host); err == nil {
		return networkOf(addr), true
	}
	if host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return Loopback, true
	}
	return public, !numericHost.MatchString(host)
}

// CheckURL refuses a URL that lies beyond a reach.
func CheckURL(r Reach, u *url.URL) error {
	network, plain := networkOfHost(u.Hostname())
	switch {
	case u.Scheme == "file":
		return atom.Errorf(atom.Config, "a mirror named by a source may not be a local file")
	case u.Scheme != "https" && !r.PlainHTTP:
		return atom.Errorf(atom.Config, "a mirror named by an HTTPS source may not use plain HTTP")
	case u.User != nil:
		return atom.Errorf(atom.Config, "a mirror named by a source gets no credentials")
	case !plain:
		return atom.Errorf(atom.Config, "a mirror named by a source must give an address in the usual form")
	}
	return r.allow(atom.Config, network)
}

// checkDial sees the address after the name is resolved, so DNS cannot lead around checkURL.
func (r *Reach) checkDial(_, address string, _ syscall.RawConn) error {
	peer, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	return r.allow(atom.Unreachable, networkOf(peer.Addr()))
}

func (r *Reach) allow(kind atom.Kind, network Network) error {
	if network == public || network == r.Network {
		return nil
	}
	return atom.Errorf(kind, "a mirror named by this source may not be at a %s address; to use it, add a [[mirror]]", network)
}
