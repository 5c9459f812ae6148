package mount

import (
	"encoding/json"
	"os"
	"slices"
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const firstProxy, secondProxy = "http://127.0.0.1:1", "http://127.0.0.1:2"

// startingEnvironment is a supervisor's, which each of its servers inherits.
func startingEnvironment(t *testing.T) {
	for _, name := range slices.Concat(proxyVariables, noProxyVariables) {
		t.Setenv(name, "") // This also restores it afterwards.
	}
	for name, value := range map[string]string{"HTTPS_PROXY": firstProxy, "HTTP_PROXY": firstProxy, "CAT_TOKEN": "first", "OTHER": "first"} {
		t.Setenv(name, value)
	}
}

func configWithToken(t *testing.T) config.Config {
	home := t.TempDir()
	t.Setenv("HOME", home)
	startingEnvironment(t)
	Files{"config.toml": "[[source]]\ncatalog = 'cat'\nurl = 'https://127.0.0.1:1/'\ntoken_env = 'CAT_TOKEN'\n"}.Write(t, home)
	return Must(config.Load(config.Flags{File: home + "/config.toml", CacheDir: home + "/root", Serving: true}))
}

func TestTheVariablesOfAReloadLastUntilAnotherSetsThem(t *testing.T) {
	settings := configWithToken(t)
	var spec Spec
	startServer := func(what string, reload *reloadRequest, want map[string]string) {
		t.Helper()
		startingEnvironment(t)
		spec.Reload = reload
		spec.Loaded = Must(json.Marshal(Must(loadInputs(spec, settings))))
		got := map[string]string{}
		for _, name := range []string{"CAT_TOKEN", "OTHER", "HTTPS_PROXY", "HTTP_PROXY"} {
			if value, set := os.LookupEnv(name); set {
				got[name] = value
			}
		}
		Equal(t, what, got, want)
	}
	startServer("after a reload with a token", &reloadRequest{Env: map[string]string{"CAT_TOKEN": "second", "OTHER": "second"}},
		map[string]string{"CAT_TOKEN": "second", "OTHER": "first", "HTTPS_PROXY": firstProxy, "HTTP_PROXY": firstProxy})
	moved := map[string]string{"CAT_TOKEN": "second", "OTHER": "first", "HTTPS_PROXY": secondProxy}
	startServer("after a reload with one proxy", &reloadRequest{Env: map[string]string{"HTTPS_PROXY": secondProxy, "CAT_TOKEN": ""}}, moved)
	startServer("after a crash", nil, moved)
	startServer("after a SIGHUP", &reloadRequest{}, moved)
	startServer("after a reload with exceptions alone", &reloadRequest{Env: map[string]string{"no_proxy": "example.org"}}, moved)
	Equal(t, "the exceptions", os.Getenv("no_proxy"), "")
	startServer("after a reload with an empty proxy", &reloadRequest{Env: map[string]string{"https_proxy": ""}},
		map[string]string{"CAT_TOKEN": "second", "OTHER": "first"})
}

func TestAMissingTokenOrLockFileFailsAReloadButNoRestart(t *testing.T) {
	settings, absent := configWithToken(t), t.TempDir()+"/atoms.lock"
	t.Setenv("CAT_TOKEN", "")
	_, err := loadInputs(Spec{Reload: &reloadRequest{}}, settings)
	Refused(t, err, atom.Config, "CAT_TOKEN")
	_, err = loadInputs(Spec{Reload: &reloadRequest{}, Offline: true}, settings)
	Check(t, err)
	_, err = loadInputs(Spec{Reload: &reloadRequest{}, Offline: true, LockFile: absent}, settings)
	Refused(t, err, atom.Config, "the lock file cannot be read")
	_, err = loadInputs(Spec{LockFile: absent}, settings)
	Check(t, err)
}

func TestATicketStartsOneReloadAndKeepsItsFirstOutcome(t *testing.T) {
	isDone := func(pending *pendingReload) bool {
		select {
		case <-pending.done:
			return true
		default:
			return false
		}
	}
	var all reloads
	waiting, isNew := all.find("waiting")
	Equal(t, "an unknown ticket is new", isNew, true)

	all.finish(reloadOutcome{Ticket: "handed over"}) // A new server hears of it before the client asks again.
	handedOver, isNew := all.find("handed over")
	Equal(t, "a finished ticket is new", isNew, false)
	Equal(t, "done", []bool{isDone(handedOver), isDone(waiting)}, []bool{true, false})

	failure := atom.Errorf(atom.Config, "bad config")
	all.finish(reloadOutcome{Ticket: "waiting", Failure: failure})
	all.finish(reloadOutcome{Ticket: "waiting"})
	Equal(t, "done after its outcome", isDone(waiting), true)
	Equal(t, "failure", waiting.failure, failure)
}
