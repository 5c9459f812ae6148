package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/mirror"
)

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "status [DIR]",
		Short:             "Show the mount, the cache's figures, each source's health and the latest refusals",
		Example:           "  atoms status",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		PreRunE:           a.takeRoot,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.send(cmd.Context(), nil, ops.Request{Op: ops.Status}, a.showStatus)
		},
	}
}

func (a *app) showStatus(report ops.Report) {
	if report.Mount == nil || report.Activity == nil {
		return
	}
	var page wrapped
	writeOverview(&page, report)
	writeSources(&page, report.Sources)
	if len(report.Refusals) > 0 {
		page.WriteString("\nLatest refusals:\n")
	}
	for _, refusal := range report.Refusals {
		page.line("", timeText(refusal.At)+" "+refusal.ID)
		page.line("  ", string(refusal.Cause.Kind)+": "+refusal.Cause.Error())
	}
	a.write(page.Bytes())
}

func writeOverview(page *wrapped, report ops.Report) {
	field := func(name, value string) {
		if value != "" {
			page.line(fmt.Sprintf("%-10s", name+":"), value)
		}
	}
	if report.Mounted {
		field("state", "mounted since "+timeText(report.Since))
		field("server", fmt.Sprintf("pid %d, %d restarts, %d reloads", report.PID, report.Restarts, report.Reloads))
		report.Log = cmp.Or(report.Log, "standard error")
	} else {
		field("state", "not mounted")
	}
	field("path", report.Path)
	field("config", report.Config)
	field("flags", mountFlags(report.Mount))
	field("log", report.Log)
	entries := fmt.Sprintf("%d (%s)", report.Entries, sizeText(report.Bytes))
	if report.SnapshotBytes > 0 {
		entries += ", and " + sizeText(report.SnapshotBytes) + " of snapshots"
	}
	field("entries", entries)
	if report.Mounted {
		latency := report.Latency
		field("lookups", fmt.Sprintf("%d hits, %d misses, %d shared fetches", report.Hits, report.Misses, report.SharedFetches))
		field("latency", fmt.Sprintf("p50 %.2f ms, p95 %.2f ms, p99 %.2f ms", latency.P50, latency.P95, latency.P99))
		field("upkeep", fmt.Sprintf("%d repairs, %d evictions, %s in memory",
			report.Repairs, report.Evictions, sizeText(report.MemoryBytes)))
	}
}

// writeSources only names the public catalogs that have not been used, or they would fill the screen.
func writeSources(page *wrapped, sources []mirror.Health) {
	var untried []string
	page.WriteString("\nSources:\n")
	for _, s := range sources {
		if s.State == "untried" && config.IsPublic(s.Source) {
			untried = append(untried, s.Catalog)
			continue
		}
		page.line("", s.Catalog+": "+s.Source)
		health := "mirror, " + s.State
		if s.Canonical {
			health = "canonical, " + s.State
		}
		if s.State != "untried" {
			health += fmt.Sprintf("; %d answers, %d failures, %d altered", s.Answers, s.Failures, s.Altered)
		}
		page.line("  ", health)
		if s.LastError != "" {
			page.line("  ", "last error: "+s.LastError)
		}
	}
	if len(untried) > 0 {
		page.line("", "built in, and untried:")
		page.line("  ", strings.Join(slices.Compact(untried), ", "))
	}
}

func mountFlags(mount *ops.Mount) string {
	var flags []string
	add := func(set bool, flag string) {
		if set {
			flags = append(flags, flag)
		}
	}
	add(mount.AllowOther, "--allow-other")
	add(mount.Browse, "--browse")
	add(mount.NoExec, "--noexec")
	add(mount.Offline, "--offline")
	add(mount.LockFile != "", "--lock "+mount.LockFile)
	add(mount.Metrics != "", "--metrics "+mount.Metrics)
	return strings.Join(flags, " ")
}
