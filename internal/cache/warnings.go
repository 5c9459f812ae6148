package cache

import (
	"log/slog"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/atomcache/atomcache/atom"
)

// warnings logs each warning about an atom once a day, however often the atom is read.
type warnings struct {
	now      func() time.Time
	logger   *slog.Logger
	loggedAt *otter.Cache[string, time.Time]
}

func newWarnings(o Options) *warnings {
	loggedAt := otter.Must(&otter.Options[string, time.Time]{MaximumSize: maxRemembered})
	return &warnings{now: o.Now, logger: o.Logger, loggedAt: loggedAt}
}

func (w *warnings) log(id atom.ID, message string) {
	key, now := id.String()+" "+message, w.now()
	if last, ok := w.loggedAt.GetIfPresent(key); !ok || now.Sub(last) > 24*time.Hour {
		w.loggedAt.Set(key, now)
		w.logger.Warn(message, "id", id.String())
	}
}
