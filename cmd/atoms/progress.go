package main

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/atomcache/atomcache/internal/ops"
)

// progressBar draws on standard error. Without a label it draws nothing.
type progressBar struct {
	label string
	bar   *progressbar.ProgressBar
}

func (a *app) newProgressBar(op ops.Op) *progressBar {
	if a.quiet || a.json || a.verbose || !isTerminal(os.Stderr) {
		return &progressBar{}
	}
	return &progressBar{label: map[ops.Op]string{ops.Fetch: "fetching", ops.Verify: "verifying"}[op]}
}

func (p *progressBar) update(done, total int) {
	if p.label == "" {
		return
	}
	if p.bar == nil {
		p.bar = progressbar.NewOptions(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(p.label),
			progressbar.OptionShowCount(), progressbar.OptionThrottle(50*time.Millisecond), progressbar.OptionClearOnFinish(),
			progressbar.OptionSetRenderBlankState(true))
	}
	_ = p.bar.Set(done)
}

func (p *progressBar) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }
