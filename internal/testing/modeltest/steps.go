// Package modeltest runs random histories against a cache, and against a plain model of its rules.
package modeltest

import (
	"flag"
	"fmt"
	"testing"

	"pgregory.net/rapid"

	"github.com/atomcache/atomcache/internal/testing/atomtest"
)

// Action is something that a publisher, the world or a user does.
type Action string

// The actions.
const (
	Edit         Action = "edit"    // a draft with new content, whatever was there
	Publish      Action = "publish" // the present content
	Rewrite      Action = "rewrite" // published, with new content
	Deprecate    Action = "deprecate"
	Retire       Action = "retire"
	Delete       Action = "delete"
	Outage       Action = "outage" // begins or ends
	Garble       Action = "garble" // The source's asset no longer fits its manifest, as halfway through an update.
	Blank        Action = "blank"  // The source's manifest is an empty file.
	Refresh      Action = "refresh"
	FetchOffline Action = "fetch offline" // It is a guest's, where the system has guests.
	ClockBack    Action = "set the clock back"
	Crash        Action = "crash"
	Reload       Action = "reload"
	Corrupt      Action = "corrupt"
	PassHour     Action = "pass an hour"
	PassDay      Action = "pass a day"
	Read         Action = "read"
	Hold         Action = "hold open"
	ReadHeld     Action = "read what is held"
	Purge        Action = "purge"
	Prune        Action = "prune"
	Restart      Action = "restart"
)

const atoms = 2

// Step is an action on one of a few atoms.
type Step struct {
	Action Action
	Atom   int
}

// Histories generates lists of steps. Reads are frequent, since only they can fail.
func Histories() *rapid.Generator[[]Step] {
	actions := []Action{
		Read, Edit, Read, Publish, Hold, PassHour, Delete, Edit, Read, ReadHeld, Purge, PassDay, Read, Corrupt, Rewrite,
		Read, Outage, Retire, Deprecate, Hold, PassHour, Restart, Prune, Read,
		Garble, Read, PassHour, Blank, Read, Refresh, FetchOffline, ClockBack, Crash, ReadHeld, Reload, Read,
	}
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Step {
		return Step{rapid.SampledFrom(actions).Draw(t, "action"), rapid.IntRange(0, atoms-1).Draw(t, "atom")}
	}), 25, 80)
}

// Check runs so many histories from -seed, each on a new System: short of them, or long with -long.
func Check(t *testing.T, short, long int, start func(origin *atomtest.Origin) System) {
	check(t, short, long, func(rt *rapid.T) error { return Run(t, Histories().Draw(rt, "history"), start) })
}

func check(t *testing.T, short, long int, run func(*rapid.T) error) {
	if *atomtest.Long {
		short = long
	}
	atomtest.Check(t, flag.Set("rapid.checks", fmt.Sprint(short)))
	atomtest.Check(t, flag.Set("rapid.seed", fmt.Sprint(*atomtest.Seed)))
	atomtest.Check(t, flag.Set("rapid.nofailfile", "true"))
	rapid.Check(t, func(rt *rapid.T) {
		if err := run(rt); err != nil {
			rt.Fatal(err)
		}
	})
}
