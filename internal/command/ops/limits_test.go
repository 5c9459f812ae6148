package ops

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func TestASmallRequestCannotAskForAHugeReport(t *testing.T) {
	c := cache.New(Must(store.Open(t.TempDir()+"/absent")), cache.Options{})
	defer c.Close(t.Context())
	names := func(count int) (names []string) {
		for i := range count {
			names = append(names, fmt.Sprintf("c/k/s%d@1.0.0", i))
		}
		return names
	}
	for cause, req := range map[string]Request{
		"root is too long": {Root: strings.Repeat("/x", 128), Names: names(1000)},
		"1024 bytes":       {Names: []string{strings.Repeat("x", 1025)}},
		"10000 atoms":      {Names: names(10_001)},
	} {
		for _, req.Op = range []Op{Fetch, Inspect, Verify, Lock, List} {
			report := Run(t.Context(), c, req, Client{Guest: true})
			Equal(t, "errors", len(report.Errors), 1)
			Refused(t, report.Errors[0].Err(), atom.Usage, cause)
		}
	}
}

func TestARequestOfEmptyElementsIsRefusedAndALargeLockFileIsNot(t *testing.T) {
	for _, format := range []string{`{"pins": {"c/k/s@1.0.0": [%s{}]}}`, `{"names": [%s""]}`} {
		err := json.Unmarshal(fmt.Appendf(nil, format, strings.Repeat("{},", 100_000)), new(Request))
		Refused(t, err, atom.Usage, "too many elements")
	}
	sent := Request{Pins: Pins{}}
	for i := range 20_000 {
		sent.Pins[ID(fmt.Sprintf("c/k/s%d@1.0.0", i))] = &verify.Pinned{
			Files: Files{"a": "", atom.ManifestName: ""}.Described(), Commit: strings.Repeat("a", 40), Manifest: &verify.ManifestPin{},
		}
	}
	var received Request
	Check(t, json.Unmarshal(Must(json.Marshal(sent)), &received))
	Equal(t, "the request", received, sent)
}
