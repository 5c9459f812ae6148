package fetch

import (
	"cmp"
	"io"
	"math"
	"sync/atomic"

	"github.com/dustin/go-humanize"

	"github.com/atomcache/atomcache/atom"
)

// budget is the size that the files of one atom share.
type budget struct {
	limit int64
	left  atomic.Int64
}

func newBudget(limit int64) *budget {
	b := &budget{limit: cmp.Or(limit, math.MaxInt64)}
	b.left.Store(b.limit)
	return b
}

func (b *budget) explain(err error) error {
	if isTooLarge(err) {
		return atom.Errorf(atom.OverLimit, "the atom is over the limit of %s; raise max_atom_size if you expect that",
			humanize.IBytes(uint64(b.limit)))
	}
	return err
}

// budgetReader fails with errTooLarge once the budget is spent.
type budgetReader struct {
	io.Reader
	budget   *budget
	progress func(bytes int64) // may be nil
	spent    int64
}

func (r *budgetReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.spent += int64(n)
	if r.progress != nil && n > 0 {
		r.progress(int64(n))
	}
	if r.budget.left.Add(-int64(n)) < 0 {
		return n, errTooLarge
	}
	return n, err
}

// refund makes room for a retry.
func (r *budgetReader) refund() { r.budget.left.Add(r.spent) }
