package schedule

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func newTasks(t *testing.T) *Tasks {
	tasks := NewTasks()
	t.Cleanup(func() { tasks.Close(NoWait) })
	return tasks
}

func answerWithCallers(call *Call[int]) { call.Answer(func(callers int) int { return callers }) }

func TestCallersShareOneJob(t *testing.T) {
	group, proceed := &Group[string, int]{Tasks: newTasks(t)}, make(chan struct{})
	var callers sync.WaitGroup
	for pid := range uint32(5) {
		callers.Go(func() {
			answer, _ := group.Do(t.Context(), "key", Caller{PID: pid}, func(call *Call[int]) {
				<-proceed
				answerWithCallers(call)
			})
			Equal(t, "callers of the call", answer, 5)
		})
	}
	Eventually(t, "all have joined", func() bool { _, shared := group.Counts(); return shared == 4 })
	close(proceed)
	callers.Wait()
}

func TestACallOverItsQuotaHoldsUpNoOtherUserAndEndsWithItsCallers(t *testing.T) {
	group, quota := &Group[string, int]{Tasks: newTasks(t)}, NewQuota(1, 2)
	defer Must(quota.For(1)(NoWait))()
	outcomes := make(chan error, 2)
	work := func(call *Call[int]) {
		release, err := call.WaitForSlot(quota.For(call.user))
		if outcomes <- err; err == nil {
			release()
		}
		answerWithCallers(call)
	}
	ctx, leave := context.WithCancel(t.Context())
	go func() { _, _ = group.Do(ctx, "key", Caller{UID: 1}, work) }()
	Eventually(t, "the call waits for a slot", func() bool {
		group.mu.Lock()
		defer group.mu.Unlock()
		return group.calls["key"] != nil && group.calls["key"].queued
	})
	Must(group.Do(t.Context(), "key", Caller{UID: 2}, work))
	Equal(t, "the other user's call", <-outcomes, nil)
	leave()
	Equal(t, "the call that was left", <-outcomes, ErrClosed)
}

func TestBackgroundSkipsRepeatsAndWhatDoesNotFit(t *testing.T) {
	tasks, proceed := newTasks(t), make(chan struct{})
	background := NewBackground[int](tasks, NewQuota(10, 8), 3)
	var runs atomic.Int64
	for _, key := range []int{1, 1, 2, 3, 4} {
		background.Start(key, 1, func() { <-proceed; runs.Add(int64(key)) })
	}
	background.Start(100, 2, func() { runs.Add(100) })
	Eventually(t, "another user's work runs meanwhile", func() bool { return runs.Load() == 100 })
	close(proceed)
	tasks.Wait()
	Equal(t, "sum of the keys that ran", runs.Load(), 100+1+2+3)
}

func TestSlowWorkPutsOffNoOtherWorkInTheBackground(t *testing.T) {
	tasks, quota, proceed := newTasks(t), NewQuota(10, 20), make(chan struct{})
	background := NewBackground[int](tasks, quota, 10)
	for range 10 {
		defer Must(quota.For(1)(NoWait))()
	}
	var started atomic.Int64
	for key := range reservedSlots + 1 {
		background.Start(key, 1, func() { started.Add(1); <-proceed })
	}
	Eventually(t, "it runs beside what its user waits for", func() bool { return started.Load() == reservedSlots })
	for key := range reservedSlots + 1 {
		background.Start(key, 2, func() { started.Add(1) })
	}
	Eventually(t, "another user's runs for the same keys", func() bool { return started.Load() == 2*reservedSlots+1 })
	close(proceed)
}

func TestNothingStartsAfterClose(t *testing.T) {
	tasks := newTasks(t)
	tasks.Go(func() { <-tasks.Context().Done() })
	tasks.Close(NoWait)
	_, err := (&Group[string, int]{Tasks: tasks}).Do(t.Context(), "key", Caller{}, answerWithCallers)
	Equal(t, "error", err, ErrClosed)
}

func TestACallerLeavesACallThatComesToWaitForAnotherUsersSlot(t *testing.T) {
	group, quota, joined := &Group[string, int]{Tasks: newTasks(t)}, NewQuota(1, 1), make(chan struct{})
	defer Must(quota.For(1)(NoWait))()
	work := func(call *Call[int]) {
		<-joined
		if release, err := call.WaitForSlot(quota.For(call.user)); err == nil {
			release()
		}
		call.Answer(func(int) int { return int(call.user) })
	}
	go func() { _, _ = group.Do(t.Context(), "key", Caller{UID: 1}, work) }()
	Eventually(t, "the call starts", func() bool { calls, _ := group.Counts(); return calls == 1 })
	answer := make(chan int)
	go func() { answer <- Must(group.Do(t.Context(), "key", Caller{UID: 2}, work)) }()
	Eventually(t, "the other user joins", func() bool { _, shared := group.Counts(); return shared == 1 })
	close(joined)
	Equal(t, "whose call answered", <-answer, 2)
}

func TestBusyUsersTogetherCannotTakeAnothersLastSlots(t *testing.T) {
	quota := NewQuota(10, 8)
	var got []int
	for user := range uint32(4) {
		before := quota.InUse()
		for range 20 {
			_, _ = quota.For(user)(NoWait)
		}
		got = append(got, quota.InUse()-before)
	}
	Equal(t, "slots", got, []int{8 + 2, 4, 4, 4})
}
