package policy

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

const (
	name   = "c/k/s@1.0.0"
	origin = "https://origin.example/"
	day    = 24 * time.Hour
)

var (
	now        = new(Clock).Now()
	usual      = Rules{DraftTTL: time.Hour, Stale: StaleIfUnreachable, LifecycleCheck: day, NotFoundTTL: 10 * time.Second}
	never      = usual.with(func(r *Rules) { r.Stale = StaleNever })
	refreshing = usual.with(func(r *Rules) { r.Stale = StaleWhileRefreshing })
	noTTL      = usual.with(func(r *Rules) { r.DraftTTL = 0 })
	signed     = usual.with(func(r *Rules) {
		signer := NewSigner("key", "ML-DSA-44")
		key := Must(verify.NewKey(signer.ID, "catalog-maintainer", signer.Algorithm, signer.PublicKey))
		r.Trust = map[string]verify.Trust{"c": {Keys: []verify.Key{key}}}
	})

	absent     = State{ID: ID(name), HasSource: true}
	fresh      = cached(atom.Draft, time.Hour-1)
	expired    = cached(atom.Draft, time.Hour)
	published  = cached(atom.Published, 100*day)
	retirement = atom.Errorf(atom.Withdrawn, "retired")
	wasRetired = absent.with(func(s *State) { s.Retired = retirement })
)

func (r Rules) with(change func(*Rules)) Rules { change(&r); return r }
func (s State) with(change func(*State)) State { change(&s); return s }

func offerOf(lifecycle atom.Lifecycle, text string, canonical bool) Offer {
	files := Simple(name, lifecycle, text)
	return Offer{
		Source: origin, Canonical: canonical, Files: files.Described(), Copy: Copy{UnsignedDraft: lifecycle == atom.Draft},
		Manifest: Must(atom.ParseManifest([]byte(files[atom.ManifestName]))),
	}
}

// cached is the state of an atom that the origin gave so long ago.
func cached(lifecycle atom.Lifecycle, age time.Duration) State {
	offer := offerOf(lifecycle, "cached", true)
	record := usual.Accept(absent, Terms{}, offer, now.Add(-age)).Record
	return State{ID: ID(name), HasSource: true, Record: record, Copy: &offer.Copy}
}

func pinned(text string) Terms {
	return Terms{Pin: &verify.Pinned{Files: Simple(name, atom.Draft, text).Described()}}
}

func notFoundAgo(age time.Duration) State {
	return absent.with(func(s *State) { s.NotFound = NotFound{Err: atom.Errorf(atom.NotFound, "404"), At: now.Add(-age)} })
}

// summary is a decision's action, and the kind of its refusal if it has one.
func summary(d Decision) string {
	if d.Err != nil {
		return string(d.Action) + ": " + string(atom.KindOf(d.Err))
	}
	return string(d.Action)
}

func TestLookup(t *testing.T) {
	failed := func(times int, ago time.Duration) State {
		return expired.with(func(s *State) { s.Failures = Failures{times, now.Add(-ago)} })
	}
	resting := expired.with(func(s *State) { s.SourcesResting = true })
	for name, c := range map[string]struct {
		rules Rules
		state State
		terms Terms
		want  string
	}{
		"absent":                       {usual, absent, Terms{}, "ask the sources"},
		"absent, with no source":       {usual, State{}, Terms{}, "refuse: not_found"},
		"lately not found":             {usual, notFoundAgo(9 * time.Second), Terms{}, "refuse: not_found"},
		"not found long ago":           {usual, notFoundAgo(10 * time.Second), Terms{}, "ask the sources"},
		"not found, refreshed":         {usual, notFoundAgo(0), Terms{Refresh: true}, "ask the sources"},
		"retired":                      {usual, wasRetired, Terms{}, "refuse: retired"},
		"retired, refreshed":           {usual, wasRetired, Terms{Refresh: true}, "ask the sources"},
		"published":                    {usual, published, Terms{}, "serve"},
		"fresh":                        {usual, fresh, Terms{}, "serve"},
		"fresh, with a TTL of 0":       {noTTL, cached(atom.Draft, 0), Terms{}, "ask the sources"},
		"expired":                      {usual, expired, Terms{}, "ask the sources"},
		"validated in the future":      {usual, cached(atom.Draft, -time.Second), Terms{}, "ask the sources"},
		"expired, sources resting":     {usual, resting, Terms{}, "serve stale"},
		"failed 29 s ago":              {usual, failed(1, 29*time.Second), Terms{}, "serve stale"},
		"failed 30 s ago":              {usual, failed(1, 30*time.Second), Terms{}, "ask the sources"},
		"failed twice, 59 s ago":       {usual, failed(2, 59*time.Second), Terms{}, "serve stale"},
		"failed often, 10 min ago":     {usual, failed(99, 10*time.Minute), Terms{}, "ask the sources"},
		"failed just now, a command":   {usual, failed(1, 0), Terms{Command: true}, "ask the sources"},
		"resting, never stale":         {never, resting, Terms{}, "ask the sources"},
		"while refreshing":             {refreshing, expired, Terms{}, "serve stale, and refresh in the background"},
		"while refreshing, a command":  {refreshing, expired, Terms{Command: true}, "ask the sources"},
		"while refreshing, the task":   {refreshing, expired, Terms{Background: true}, "ask the sources"},
		"absent, cache only":           {usual, absent, Terms{CacheOnly: true}, "refuse: unreachable"},
		"expired, cache only":          {usual, expired, Terms{CacheOnly: true}, "serve stale"},
		"never stale, cache only":      {never, expired, Terms{CacheOnly: true}, "refuse: unreachable"},
		"expired, but pinned":          {usual, expired, pinned("cached"), "serve"},
		"fresh, but not what's pinned": {usual, fresh, pinned("other"), "ask the sources"},
		"an unsigned canonical draft":  {signed, fresh, Terms{}, "serve"},
		"an unsigned published atom":   {signed, published, Terms{}, "ask the sources"},
	} {
		Equal(t, name, summary(c.rules.Lookup(c.state, c.terms, now)), c.want)
	}
}

func TestAccept(t *testing.T) {
	const canonical, mirror = true, false
	for name, c := range map[string]struct {
		rules     Rules
		state     State
		offer     Offer
		want      string
		permanent bool
	}{
		"a new draft":                 {usual, absent, offerOf(atom.Draft, "x", mirror), "replace", false},
		"a new published atom":        {usual, absent, offerOf(atom.Published, "x", mirror), "replace", true},
		"first seen as deprecated":    {usual, absent, offerOf(atom.Deprecated, "x", canonical), "replace", true},
		"a draft that is deprecated":  {usual, expired, offerOf(atom.Deprecated, "x", canonical), "replace", false},
		"a draft that is unchanged":   {usual, expired, Offer{Unchanged: true}, "keep", false},
		"a draft that is published":   {usual, expired, offerOf(atom.Published, "x", canonical), "replace", true},
		"the same, says a mirror":     {usual, expired, offerOf(atom.Published, "x", mirror), "replace", false},
		"published, then a draft":     {usual, published, offerOf(atom.Draft, "cached", canonical), "reject: hash_mismatch", false},
		"unsigned, from the origin":   {signed, absent, offerOf(atom.Draft, "x", canonical), "replace", false},
		"unsigned, from a mirror":     {signed, absent, offerOf(atom.Draft, "x", mirror), "reject: signature", false},
		"unsigned, mirror's the same": {signed, expired, Offer{Unchanged: true}, "reject: signature", false},
	} {
		d := c.rules.Accept(c.state, Terms{}, c.offer, now)
		Equal(t, name, summary(d), c.want)
		Equal(t, name+": permanent", d.Record.Permanent, c.permanent)
		Equal(t, name+": validated now", d.Record.ValidatedAt.Equal(now), d.Err == nil)
	}
}

// said is a failure of the last answer's kind. The first answer is the origin's, and the others are mirrors'.
func said(kinds ...atom.Kind) *atom.Error {
	failure := &atom.Error{Kind: kinds[len(kinds)-1]}
	for i, kind := range kinds {
		source := map[bool]string{true: origin}[i == 0]
		failure.Answers = append(failure.Answers, atom.Answer{Source: cmp.Or(source, "other"), Canonical: i == 0, Kind: kind})
	}
	return failure
}

func TestAfterFailure(t *testing.T) {
	const down, gone = atom.Unreachable, atom.NotFound
	for name, c := range map[string]struct {
		rules   Rules
		state   State
		terms   Terms
		failure *atom.Error
		want    string
	}{
		"absent, an outage":                   {usual, absent, Terms{}, said(down), "refuse: unreachable"},
		"absent, not found":                   {usual, absent, Terms{}, said(gone), "remove: not_found"},
		"expired, an outage":                  {usual, expired, Terms{}, said(down), "serve stale"},
		"the same, never stale":               {never, expired, Terms{}, said(down), "refuse: unreachable"},
		"the same, with a TTL of 0":           {noTTL, expired, Terms{}, said(down), "refuse: unreachable"},
		"the same, refreshed":                 {usual, expired, Terms{Refresh: true}, said(down), "refuse: unreachable"},
		"expired, a copy that fails its hash": {usual, expired, Terms{}, said(atom.HashMismatch), "serve stale"},
		"expired, an empty manifest":          {usual, expired, Terms{}, said(atom.Invalid), "serve stale"},
		"expired, a full disk":                {usual, expired, Terms{}, said(atom.Storage), "serve stale"},
		"expired, not found":                  {usual, expired, Terms{}, said(gone), "remove: not_found"},
		"its own source wants a key":          {usual, expired, Terms{}, said(atom.Inconclusive, gone), "serve stale"},
		"published, not found":                {usual, published, Terms{Refresh: true}, said(gone), "refuse: not_found"},
		"not what's pinned, outage":           {usual, fresh, pinned("other"), said(down), "refuse: pin_mismatch"},
		"retired by the origin":               {usual, expired, Terms{}, said(atom.Withdrawn), "retire: retired"},
		"retired, says a mirror":              {usual, expired, Terms{}, said(down, atom.Withdrawn), "refuse: retired"},
		"retired, refreshed, outage":          {usual, wasRetired, Terms{Refresh: true}, said(down), "refuse: retired"},
		"unsigned, and no other copy":         {signed, published, Terms{}, said(gone), "refuse: signature"},
	} {
		Equal(t, name, summary(c.rules.AfterFailure(c.state, c.terms, c.failure, now)), c.want)
	}
}

func TestCheckDue(t *testing.T) {
	failedAgo := func(age time.Duration) State {
		return published.with(func(s *State) { s.Record.CheckFailedAt = now.Add(-age) })
	}
	started := published.with(func(s *State) { s.Copy = &Copy{CheckStartedAt: now} })
	for name, c := range map[string]struct {
		state State
		terms Terms
		want  bool
	}{
		"checked today":           {cached(atom.Published, day-1), Terms{}, false},
		"checked a day ago":       {cached(atom.Published, day), Terms{}, true},
		"a draft":                 {cached(atom.Draft, day), Terms{}, false},
		"a pinned draft":          {cached(atom.Draft, day), pinned("cached"), true},
		"failed just now":         {failedAgo(9 * time.Minute), Terms{}, false},
		"failed a while ago":      {failedAgo(10 * time.Minute), Terms{}, true},
		"checked in the future":   {cached(atom.Published, -time.Second), Terms{}, true},
		"failed in the future":    {failedAgo(-1000 * day), Terms{}, true},
		"cache only":              {published, Terms{CacheOnly: true}, false},
		"under way":               {started, Terms{}, false},
		"under way, to a command": {started, Terms{Command: true}, true},
	} {
		Equal(t, name, usual.CheckDue(c.state, c.terms, now), c.want)
	}
}

func TestAfterCheck(t *testing.T) {
	for name, c := range map[string]struct {
		manifest  *atom.Manifest
		err       error
		want      string
		lifecycle atom.Lifecycle
		heard     bool
	}{
		"deprecated":  {&atom.Manifest{Lifecycle: atom.Deprecated}, nil, "keep", atom.Deprecated, true},
		"now a draft": {&atom.Manifest{Lifecycle: atom.Draft}, nil, "keep", atom.Published, true},
		"not found":   {nil, said(atom.NotFound), "keep", atom.Published, true},
		"an outage":   {nil, said(atom.Unreachable), "keep", atom.Published, false},
		"retired":     {nil, retirement, "retire: retired", atom.Retired, true},
	} {
		d := AfterCheck(published.Record, c.manifest, c.err, now)
		Equal(t, name, summary(d), c.want)
		Equal(t, name+": lifecycle", d.Record.Lifecycle, c.lifecycle)
		Equal(t, name+": heard", d.Record.CheckedAt.Equal(now), c.heard)
		Equal(t, name+": files", d.Record.Files, published.Record.Files)
	}
}

func TestAMirrorNeverTakesADraftBack(t *testing.T) {
	dated := func(text string, canonical bool, age time.Duration) Offer {
		offer := offerOf(atom.Draft, text, canonical)
		if age > 0 {
			offer.ModifiedAt = now.Add(-age)
		}
		return offer
	}
	state := expired.with(func(s *State) { s.Record = usual.Accept(expired, Terms{}, dated("next", true, 2*day), now).Record })
	for name, c := range map[string]struct {
		offer Offer
		terms Terms
		want  Action
	}{
		"dated earlier":             {dated("other", false, 3*day), Terms{}, Reject},
		"dated later":               {dated("other", false, day), Terms{}, Replace},
		"not dated":                 {dated("other", false, 0), Terms{}, Replace},
		"the version before":        {dated("cached", false, day), Terms{}, Reject},
		"the same, but pinned":      {dated("cached", false, 3*day), pinned("cached"), Replace},
		"the same, from the origin": {dated("cached", true, 3*day), Terms{}, Replace},
	} {
		Equal(t, name, usual.Accept(state, c.terms, c.offer, now).Action, c.want)
	}
}

func TestAnLFSPointerComesWithAWarning(t *testing.T) {
	offer := offerOf(atom.Draft, "x", true)
	offer.LFSPointers = []string{"logo.png"}
	state := fresh.with(func(s *State) { s.Record = usual.Accept(absent, Terms{}, offer, now).Record })
	Contains(t, strings.Join(usual.Warnings(state, Terms{}, now), ""), `"logo.png" is only a Git LFS pointer`)
}

func TestOnlyThePresentAnswerOfASourceWritesAName(t *testing.T) {
	draft, published := cached(atom.Draft, time.Minute).Record, cached(atom.Published, time.Minute).Record
	for name, c := range map[string]struct {
		offer  Offer
		before Record
		terms  Terms
		want   bool
	}{
		"from the head":              {Offer{Canonical: true}, Record{}, Terms{}, true},
		"from an old commit":         {Offer{Canonical: true, FromCommit: true}, Record{}, Terms{Command: true}, false},
		"part of the head's files":   {Offer{Canonical: true, Partial: true}, Record{}, Terms{Command: true}, false},
		"from a second source":       {Offer{Canonical: true, Outranked: true}, Record{}, Terms{Command: true}, false},
		"from a mirror":              {Offer{}, Record{}, Terms{Command: true}, false},
		"by a job, over a draft":     {Offer{Canonical: true}, draft, Terms{Job: true}, false},
		"by a command, over a draft": {Offer{Canonical: true}, draft, Terms{Command: true}, true},
		"over a placed draft":        {Offer{Canonical: true}, draft, Terms{Command: true, Postponement: postponed(draft, 1)}, false},
		"over a permanent entry":     {Offer{Canonical: true}, published, Terms{Command: true}, false},
	} {
		c.offer.Manifest, c.offer.Files = &atom.Manifest{Lifecycle: atom.Draft}, Files{"a.txt": "offered"}.Described()
		_, named := usual.NameFor(State{Record: c.before, HasCanonicalSource: true}, c.terms, c.before.Exists(), c.offer, now)
		Equal(t, name, named, c.want)
	}
}

func postponed(record Record, by time.Duration) Postponement {
	return Postponement{Digest: verify.Pin(record.Files).Digest(), Until: now.Add(by)}
}

func TestADraftExpiresWithItsSourcesOrIfOnlyAPinAskedForIt(t *testing.T) {
	record := cached(atom.Draft, time.Minute).Record
	record.Sources = "old"
	for _, rules := range []Rules{usual, {DraftTTL: -1}} {
		for sources, want := range map[string]bool{"old": false, "new": true, "": false} {
			Equal(t, "with the sources "+sources, rules.Expired(record, Terms{Sources: Sources{Fingerprint: sources}}, now), want)
		}
		Equal(t, "placed", rules.Expired(Unconfirmed(record), Terms{Postponement: postponed(record, time.Hour)}, now), true)
	}
}

func TestWhoWaitsForALifecycleCheck(t *testing.T) {
	for terms, want := range map[Terms]bool{{}: false, {Pin: &verify.Pinned{}}: false, {Command: true}: true, {Job: true}: true} {
		Equal(t, fmt.Sprintf("%+v", terms), WaitsForCheck(Record{}, terms), want)
	}
	Equal(t, "a reader, for a commit's first check", WaitsForCheck(Record{FromCommit: true}, Terms{}), true)
	Equal(t, "a reader, for a later one", WaitsForCheck(Record{FromCommit: true, CheckedAt: time.Unix(1, 0)}, Terms{}), false)
}

func TestWhichFailuresStandForThoseWhoWaited(t *testing.T) {
	for name, c := range map[string]struct {
		rules   Rules
		terms   Terms
		answers []atom.Kind // The most telling comes last.
		want    bool
	}{
		"an outage":                   {answers: []atom.Kind{atom.Unreachable}, want: true},
		"an outage, for a refresh":    {terms: Terms{Refresh: true}, answers: []atom.Kind{atom.Unreachable}, want: true},
		"wrong bytes":                 {answers: []atom.Kind{atom.Unreachable, atom.PinMismatch}, want: true},
		"wrong bytes, for a refresh":  {terms: Terms{Refresh: true}, answers: []atom.Kind{atom.HashMismatch}},
		"wrong bytes that may pass":   {rules: Rules{AcceptMismatchedDrafts: true}, answers: []atom.Kind{atom.HashMismatch}},
		"one process's credential":    {answers: []atom.Kind{atom.Inconclusive, atom.PinMismatch}},
		"one process's max_atom_size": {answers: []atom.Kind{atom.OverLimit, atom.HashMismatch}},
		"one process's keys":          {answers: []atom.Kind{atom.Unreachable, atom.BadSignature}},
		"no such atom":                {answers: []atom.Kind{atom.NotFound}},
	} {
		failure := &atom.Error{}
		for _, failure.Kind = range c.answers {
			failure.Answers = append(failure.Answers, atom.Answer{Kind: failure.Kind})
		}
		Equal(t, name, c.rules.SharesFailure(c.terms, failure), c.want)
	}
}

func TestMirrorsAreLeftOutOnlyWhereACanonicalSourceCanAnswer(t *testing.T) {
	mirrors := func(s State, terms Terms) bool { return Rules{}.Sources(s, terms).Mirrors }
	Equal(t, "for a reader", mirrors(State{HasCanonicalSource: true}, Terms{}), true)
	Equal(t, "when not wanted", mirrors(State{HasCanonicalSource: true}, Terms{CanonicalOnly: true}), false)
	Equal(t, "when there is nothing else", mirrors(State{}, Terms{CanonicalOnly: true}), true)
}

func TestAskingForWhatAPinLeftOutBacksOffWhateverTheTTL(t *testing.T) {
	for _, ttl := range []time.Duration{-1, 0, time.Hour} {
		rules := usual.with(func(r *Rules) { r.DraftTTL = ttl })
		state := published.with(func(s *State) { s.Record.Unasked, s.Failures = true, Failures{1, now} })
		Equal(t, "at once", summary(rules.Lookup(state, Terms{}, now)), "serve")
		Equal(t, "a command", summary(rules.Lookup(state, Terms{Command: true}, now)), "ask the sources")
		Equal(t, "later", summary(rules.Lookup(state, Terms{}, now.Add(firstBackoff))), "ask the sources")
	}
}

func TestAMirrorTakesNoDeprecationBack(t *testing.T) {
	deprecated := published.with(func(s *State) { s.Record.Lifecycle, s.Record.SupersededBy = atom.Deprecated, "c/k/s@2.0.0" })
	for canonical, want := range map[bool]string{false: "deprecated c/k/s@2.0.0", true: "published "} {
		record := usual.Accept(deprecated, Terms{}, offerOf(atom.Published, "cached", canonical), now).Record
		Equal(t, fmt.Sprint("from a canonical source: ", canonical), fmt.Sprint(record.Lifecycle, " ", record.SupersededBy), want)
	}
}

func TestOnlyThePresentAnswerOfASourceLiftsARetirementForAPin(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Offer)
		want   string
	}{
		"from the head":            {func(*Offer) {}, "replace"},
		"from an old commit":       {func(o *Offer) { o.FromCommit = true }, "reject: retired"},
		"part of the head's files": {func(o *Offer) { o.Partial = true }, "reject: retired"},
		"from a second source":     {func(o *Offer) { o.Outranked = true }, "reject: retired"},
	} {
		offer := offerOf(atom.Draft, "x", true)
		c.change(&offer)
		Equal(t, name, summary(usual.Accept(wasRetired, pinned("x"), offer, now)), c.want)
	}
}

func TestAMountsLockFileOutranksThatOfACommand(t *testing.T) {
	mounts := pinned("one").Pin
	lock := verify.LockFile{ID(name): mounts}
	Equal(t, "the same files", Must(PinFor(lock, ID(name), pinned("one").Pin)) == mounts, true)
	_, err := PinFor(lock, ID(name), pinned("two").Pin)
	Refused(t, err, atom.PinMismatch, "mount with this lock file", "atoms reload")
}

func TestAnotherCachesCopyMustBeWhatThatHasRecorded(t *testing.T) {
	recorded, altered := fresh.Record.Files, pinned("altered").Pin.Files
	Check(t, CheckCopy(absent, recorded, recorded))
	Refused(t, CheckCopy(absent, recorded, altered), atom.Inconclusive, "not as it was stored")
	Refused(t, CheckCopy(published, altered, altered), atom.HashMismatch, "not the content that was published")
}
