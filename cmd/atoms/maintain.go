package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/text/printable"
)

func (a *app) purgeCommand() *cobra.Command {
	req := ops.Request{Op: ops.Purge}
	var lifecycle string
	var yes bool
	cmd := &cobra.Command{
		Use:   "purge ID... | --lifecycle LIFECYCLE | --all [--yes]",
		Short: "Remove atoms, and forget their hashes and retirements",
		Example: "  atoms cache purge example-atoms/guide/hello@1.0.0\n" +
			"  atoms cache purge --lifecycle draft\n" +
			"  atoms cache purge --all --yes",
		ValidArgsFunction: a.completeCached,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			byLifecycle := cmd.Flags().Changed("lifecycle")
			if !exactlyOne(len(args) > 0, byLifecycle, req.All) {
				return atom.Errorf(atom.Usage, "give IDs, --lifecycle or --all, and only one of them")
			}
			if byLifecycle {
				req.Lifecycle, err = atom.ParseLifecycle(lifecycle)
			} else if req.All && !yes {
				err = confirmPurge(cmd.Context(), a.settings)
			}
			if err != nil {
				return err
			}
			return a.send(cmd.Context(), args, req, func(report ops.Report) {
				for _, info := range report.Atoms {
					a.say("purged " + info.ID)
				}
			})
		},
	}
	cmd.Flags().StringVar(&lifecycle, "lifecycle", "", "remove every atom with this `LIFECYCLE`")
	cmd.Flags().BoolVar(&req.All, "all", false, "empty the cache root")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask before --all")
	_ = cmd.RegisterFlagCompletionFunc("lifecycle", cobra.FixedCompletions( // the flag exists
		[]string{"draft", "published", "adopted", "deprecated", "historic", "retired"}, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func exactlyOne(choices ...bool) bool {
	count := 0
	for _, chosen := range choices {
		if chosen {
			count++
		}
	}
	return count == 1
}

func confirmPurge(ctx context.Context, settings config.Config) error {
	if !isTerminal(os.Stdin) {
		return atom.Errorf(atom.Usage, "--all removes every cached atom, and there is no terminal to ask on; add --yes")
	}
	cached := control.Run(ctx, settings, ops.Request{Op: ops.ListIDs}, nil, nil)
	if len(cached.Errors) > 0 {
		return atom.Errorf(cached.Errors[0].Code, "%s", cached.Errors[0].Message)
	}
	fmt.Fprintf(os.Stderr, "Remove all %d atoms from %s? [y/N] ", len(cached.Atoms), printable.Text(settings.Root))
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-ctx.Done():
		return ops.ErrInterrupted
	}
	return atom.Errorf(atom.Usage, "not confirmed; nothing was removed")
}

func (a *app) pruneCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "prune",
		Short:   "Remove the debris of crashes, records, snapshots and pinned copies that are not in use, and atoms beyond max_size",
		Example: "  atoms cache prune",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.send(cmd.Context(), nil, ops.Request{Op: ops.Prune}, func(report ops.Report) {
				if p := report.Pruned; p != nil {
					a.say(fmt.Sprintf("debris removed: %d, orphaned records removed: %d, atoms evicted: %d",
						p.Debris, p.Records, p.Evicted))
					if p.Pinned > 0 {
						a.say(fmt.Sprintf("copies for pins that no job uses removed: %d", p.Pinned))
					}
					if p.Snapshots > 0 {
						a.say(fmt.Sprintf("unused snapshots removed: %d", p.Snapshots))
					}
				}
			})
		},
	}
}

func (a *app) verifyCommand() *cobra.Command {
	req := ops.Request{Op: ops.Verify}
	cmd := &cobra.Command{
		Use:               "verify [ID...]",
		Short:             "Hash cached atoms again; by default, all of them",
		Example:           "  atoms cache verify\n  atoms cache verify --repair",
		ValidArgsFunction: a.completeCached,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.send(cmd.Context(), args, req, func(report ops.Report) {
				t, checked := table{{"ID", "RESULT"}}, map[string]string{
					"verified":   "verified: it has its publisher's hash",
					"unhashed":   "intact: it is as it was cached; its publisher gives no hash",
					"mismatched": "intact: it is as it was cached, which is not its publisher's hash",
				}
				for _, info := range report.Atoms {
					t.row(info.ID, cmp.Or(checked[info.Verification], info.Verification))
				}
				if len(report.Atoms) > 0 || len(report.Errors) == 0 {
					a.printTable(t)
				}
			})
		},
	}
	cmd.Flags().BoolVar(&req.Repair, "repair", false, "fetch again what fails")
	return cmd
}
