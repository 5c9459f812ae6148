package main

import (
	"os"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/atomcache/atomcache/internal/command/ops"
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
	return &progressBar{label: map[ops.Op]string{ops.Fetch: "fetching", ops.Lock: "locking", ops.Verify: "verifying"}[op]}
}

func (p *progressBar) update(progress ops.Progress) {
	if p.label == "" {
		return
	}
	total := max(progress.Total, 1) // It is 0 while an index is downloaded.
	if p.bar == nil {
		p.bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetWidth(20),
			progressbar.OptionShowCount(), progressbar.OptionSetPredictTime(false), progressbar.OptionClearOnFinish())
	}
	label := p.label
	if progress.Bytes > 0 {
		label += " " + sizeText(progress.Bytes)
	}
	p.bar.ChangeMax64(total)
	p.bar.Describe(label)
	_ = p.bar.Set64(progress.Done)
}

func (p *progressBar) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }
