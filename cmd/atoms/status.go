package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/internal/ops"
)

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "status [DIR]",
		Short:             "Show the mount, the cache's figures, each source's health and the latest refusals",
		Example:           "  atoms status",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.takeRoot(args); err != nil {
				return err
			}
			return a.send(cmd, nil, ops.Request{Op: ops.Status}, a.showStatus)
		},
	}
}

func (a *app) showStatus(report ops.Report) {
	if report.Mount == nil || report.Activity == nil {
		return
	}
	var t table
	if report.Mounted {
		t.field("state", fmt.Sprintf("mounted since %s (server pid %d, restarts %d)", timeText(report.Since), report.PID, report.Restarts))
	} else {
		t.field("state", "not mounted")
	}
	t.field("path", report.Path)
	t.field("config", report.Config)
	t.field("flags", mountFlags(report.Mount))
	if report.Mounted {
		report.Log = cmp.Or(report.Log, "standard error")
	}
	t.field("log", report.Log)
	t.field("entries", fmt.Sprintf("%d (%s)", report.Entries, sizeText(report.Bytes)))
	if report.Mounted {
		t.field("lookups", fmt.Sprintf("%d hits, %d misses, %d shared fetches", report.Hits, report.Misses, report.SharedFetches))
		t.field("latency", fmt.Sprintf("p50 %.2f ms, p95 %.2f ms, p99 %.2f ms", report.Latency.P50, report.Latency.P95, report.Latency.P99))
		t.field("upkeep", fmt.Sprintf("%d repairs, %d evictions, %s in memory", report.Repairs, report.Evictions, sizeText(report.MemoryBytes)))
	}
	a.printTable(t)

	sources := table{{"CATALOG", "SOURCE", "ROLE", "STATE", "ANSWERS", "FAILURES", "ALTERED", "LAST ERROR"}}
	for _, s := range report.Sources {
		role := "mirror"
		if s.Canonical {
			role = "canonical"
		}
		sources.row(s.Catalog, s.Source, role, s.State,
			strconv.FormatInt(s.Answers, 10), strconv.FormatInt(s.Failures, 10), strconv.FormatInt(s.Altered, 10), s.LastError)
	}
	refusals := table{{"REFUSED AT", "ID", "CODE", "CAUSE"}}
	for _, refusal := range report.Refusals {
		refusals.row(timeText(refusal.At), refusal.ID, string(refusal.Cause.Kind), refusal.Cause.Error())
	}
	for _, t := range []table{sources, refusals} {
		if len(t) > 1 {
			a.write([]byte("\n"))
			a.printTable(t)
		}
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
	add(mount.Offline, "--offline")
	add(mount.LockFile != "", "--lock "+mount.LockFile)
	add(mount.Metrics != "", "--metrics "+mount.Metrics)
	return strings.Join(flags, " ")
}
