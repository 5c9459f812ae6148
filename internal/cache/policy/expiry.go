package policy

import "time"

const (
	// MaxValidity is the longest that the kernel may serve an atom without asking the cache.
	MaxValidity = time.Minute
	// staleValidity is short, so that a stale draft is replaced soon after its source is back.
	staleValidity = time.Second
)

// within reports whether now falls in the period of the given length that begins at start.
func within(start time.Time, length time.Duration, now time.Time) bool {
	return !now.Before(start) && now.Before(start.Add(length))
}

// Expiry returns when an atom expires, or the zero time if it never does.
func (r Rules) Expiry(record Record, terms Terms, now time.Time) time.Time {
	longAgo := time.Unix(0, 0)
	switch {
	case record.Permanent || terms.Pin != nil:
		return time.Time{}
	case !record.Confirmed():
		return longAgo
	case record.FromOtherSources(terms):
		return longAgo
	case r.DraftTTL < 0:
		return time.Time{}
	case record.ValidatedAt.After(now):
		return longAgo // The time is from a clock that was ahead, so the draft's age is unknown.
	}
	expiry := record.ValidatedAt.Add(r.DraftTTL)
	if expiry.Before(terms.Postponement.Until) && terms.postpones(record, now) {
		return terms.Postponement.Until
	}
	return expiry
}

// Expired reports whether a source should confirm the atom before it is served.
func (r Rules) Expired(record Record, terms Terms, now time.Time) bool {
	expiry := r.Expiry(record, terms, now)
	return !expiry.IsZero() && !now.Before(expiry)
}

// StaleAllowed reports whether an expired draft may ever be served.
func (r Rules) StaleAllowed() bool { return r.Stale != StaleNever && r.DraftTTL != 0 }

func (r Rules) stale(record Record, terms Terms, now time.Time) bool {
	return r.StaleAllowed() && r.Expired(record, terms, now)
}

// StaleUntil returns how long the kernel may serve a draft that is being served stale, or the zero
// time for an atom that is not. An offline mount has no source that could come back.
func (r Rules) StaleUntil(record Record, terms Terms, offline bool, now time.Time) time.Time {
	switch {
	case !r.stale(record, terms, now):
		return time.Time{}
	case offline:
		return now.Add(MaxValidity)
	}
	return now.Add(staleValidity)
}

// ValidFor is how long the kernel may go on serving a copy: until the first moment at which
// Lookup could decide otherwise, or a lifecycle check is due.
func (r Rules) ValidFor(s State, terms Terms, now time.Time) time.Duration {
	expiry := r.Expiry(s.Record, terms, now)
	if !expiry.IsZero() && s.Copy.StaleUntil.After(expiry) {
		expiry = s.Copy.StaleUntil
	}
	limits := []time.Time{s.Copy.ServedAt.Add(MaxValidity), expiry, r.nextCheck(s, terms, now)}
	for _, key := range r.Trust[s.ID.Catalog].Keys {
		if key.ExpiresAt.After(s.Copy.ServedAt) {
			limits = append(limits, key.ExpiresAt)
		}
	}
	validity := MaxValidity
	for _, limit := range limits {
		if !limit.IsZero() {
			validity = min(validity, limit.Sub(now))
		}
	}
	return max(validity, 0)
}
