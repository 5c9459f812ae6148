package fetch

import "context"

type priorityKey struct{}

// WithLowPriority marks work that nobody is waiting for. Where a host takes only so many requests at a time,
// those made with the returned context go last, for as long as stillLow reports true. It must not block.
func WithLowPriority(ctx context.Context, stillLow func() bool) context.Context {
	return context.WithValue(ctx, priorityKey{}, stillLow)
}

func hasLowPriority(ctx context.Context) bool {
	stillLow, _ := ctx.Value(priorityKey{}).(func() bool)
	return stillLow != nil && stillLow()
}
