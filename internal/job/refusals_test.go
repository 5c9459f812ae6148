package job

import (
	"context"
	"strconv"
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestOnlyTheLastAnswerForANameIsReported(t *testing.T) {
	u, down := newUsage(false), atom.Errorf(atom.Unreachable, "down")
	for _, name := range []string{"refused again", "served", "abandoned"} {
		u.note(name, down)
	}
	u.note("refused again", atom.Errorf(atom.NotFound, "absent"))
	u.note("served", nil)
	u.note("abandoned", context.Canceled) // This is no answer.
	u.note("never answered", context.Canceled)
	Equal(t, "refused", u.refused(), []ops.Problem{
		{ID: "abandoned", Code: atom.Unreachable, Message: "down"},
		{ID: "refused again", Code: atom.NotFound, Message: "absent"},
	})
}

func TestOnlyTheLatestRefusalsAreKept(t *testing.T) {
	u := newUsage(false)
	for i := range maxRefusals + 2 {
		u.note(strconv.Itoa(i), atom.Errorf(atom.NotFound, "absent"))
	}
	refused := u.refused()
	Equal(t, "count", len(refused), maxRefusals)
	Equal(t, "the oldest", refused[0].ID, "2")
	Equal(t, "the latest", refused[len(refused)-1].ID, strconv.Itoa(maxRefusals+1))
}
