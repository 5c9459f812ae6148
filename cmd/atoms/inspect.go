package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/command/ops"
)

func (a *app) inspectCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "inspect ID",
		Short:             "Show what is known of an atom, or why it was refused",
		Example:           "  atoms cache inspect example-atoms/guide/hello@1.0.0",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completeCached,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.send(cmd, args, ops.Request{Op: ops.Inspect}, a.showInspection)
		},
	}
}

func (a *app) showInspection(report ops.Report) {
	for _, info := range report.Atoms {
		if info.Lifecycle == "" && info.Refusal == nil {
			continue // the error says it all
		}
		var t table
		t.field("id", info.ID)
		t.field("path", info.Path)
		t.field("lifecycle", string(info.Lifecycle))
		t.field("superseded by", info.SupersededBy)
		if info.ContentHash != nil {
			t.field("content hash", cmp.Or(*info.ContentHash, "none"))
			t.field("size", sizeText(info.Size))
		}
		t.field("source", info.Source)
		t.field("cached at", timeText(info.CachedAt))
		t.field("ttl status", info.TTLStatus)
		t.field("expires at", timeText(info.ExpiresAt))
		t.field("verification", info.Verification)
		t.field("hash scheme", string(info.HashScheme))
		t.field("uncovered files", strings.Join(info.Uncovered, ", "))
		t.field("signatures", info.Signatures)
		for _, file := range info.Files {
			t.field("file", fmt.Sprintf("%s (%s)", file.Name, sizeText(file.Size)))
		}
		if refusal := info.Refusal; refusal != nil {
			t.field("last refused", fmt.Sprintf("%s, to %s", timeText(refusal.At), refusal.Caller))
			t.field("cause", refusal.Cause.Message)
			for _, answer := range refusal.Cause.Answers {
				t.field("answer", answer.Source+": "+answer.Message)
			}
		}
		a.printTable(t)
	}
}
