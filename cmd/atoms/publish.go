package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/publish"
)

// publishCommands are those for the authors of a catalog.
func (a *app) publishCommands() []*cobra.Command {
	return []*cobra.Command{
		a.validateCommand(), a.indexCommand(), a.canonicalizeCommand(), a.keygenCommand(), a.signCommand(), a.publishCommand(),
		a.verifyFolderCommand(),
	}
}

func (a *app) validateCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "validate [PATH...]",
		Short:             "Report what readers would refuse or miss in an atom or a catalog",
		Example:           "  atoms validate my-catalog",
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, paths []string) error {
			a.loadOutputFormat(cmd)
			var out struct {
				output
				Checked []publish.Checked `json:"atoms"`
			}
			trust, err := config.LoadTrust(a.flags)
			if err != nil {
				return err
			}
			if len(paths) == 0 {
				paths = []string{"."}
			}
			out.Checked = []publish.Checked{}
			validation := publish.Validation{Trust: trust}
			for _, path := range paths {
				found, err := validation.Check(cmd.Context(), path)
				out.note(err, found.Warnings, path)
				for _, checked := range found.Atoms {
					out.addProblems(checked.Problems)
				}
				out.addProblems(found.Problems)
				out.Checked = append(out.Checked, found.Atoms...)
			}
			out.note(nil, validation.References(cmd.Context(), a.otherCatalogs(cmd.Context())), "")
			a.print(&out, func() {
				if len(out.Errors) == 0 {
					a.say(atomCount(len(out.Checked)) + " checked, no problems")
				}
			})
			return nil
		},
	}
}

// otherCatalogs are those of the config, as far as they can be listed without the network.
func (a *app) otherCatalogs(ctx context.Context) publish.Others {
	settings, unusable := config.Load(a.flags)
	hasSource := func(catalog string) bool { return len(settings.Sources[catalog]) > 0 }
	return publish.Others{HasSource: hasSource, List: func(catalog string) (listed []fetch.Listed, _ bool) {
		if unusable != nil || !hasSource(catalog) {
			return nil, false
		}
		report := control.Run(ctx, settings, ops.Request{Op: ops.ListRemote, Names: []string{catalog}, Offline: true}, nil, nil)
		for _, info := range report.Atoms {
			id, _ := atom.ParseID(info.ID)
			listed = append(listed, fetch.Listed{ID: id, Lifecycle: info.Lifecycle})
		}
		return listed, len(report.Errors) == 0
	}}
}

func (a *app) indexCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "index DIR",
		Short:             "Write exports/catalog.json, the list of a catalog's atoms",
		Example:           "  atoms index my-catalog",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeFolder,
		Run: func(cmd *cobra.Command, args []string) {
			a.loadOutputFormat(cmd)
			indexed, err := publish.Index(args[0])
			out := struct {
				output
				publish.Indexed
			}{Indexed: indexed}
			a.printResult(&out, args[0], nil, err, func() { a.say(indexed.Path + " lists " + atomCount(indexed.Count)) })
		},
	}
}

func (a *app) canonicalizeCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:               "canonicalize DIR...",
		Short:             "Write the content hash of an atom's folder into its atom.toml",
		Example:           "  atoms canonicalize my-catalog/json-schema/point@1.0.0",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: completeFolder,
		Run: func(cmd *cobra.Command, dirs []string) {
			if a.loadOutputFormat(cmd); len(dirs) > 1 {
				a.canonicalizeAll(dirs, force)
				return
			}
			outcome, err := publish.Canonicalize(dirs[0], force)
			a.printOutcome(dirs[0], outcome, err, func() { a.printTable(table{{outcome.ContentHash}}) })
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "replace a hash that does not match the files")
	return cmd
}

// canonicalizeAll goes on past failures, and so names the folder in each line that it prints.
func (a *app) canonicalizeAll(dirs []string, force bool) {
	type hashed struct {
		publish.Outcome
		Path string `json:"path"`
	}
	var out struct {
		output
		Hashed []hashed `json:"atoms"`
	}
	out.Hashed = []hashed{}
	var rows table
	for _, dir := range dirs {
		outcome, err := publish.Canonicalize(dir, force)
		for i, warning := range outcome.Warnings {
			outcome.Warnings[i] = dir + ": " + warning
		}
		if _, named := errors.AsType[publish.Problems](err); err != nil && !named {
			err = atom.Errorf(atom.KindOf(err), "%s: %w", dir, err)
		}
		if out.note(err, outcome.Warnings, dir); err == nil {
			out.Hashed = append(out.Hashed, hashed{outcome, dir})
			rows.row(outcome.ContentHash, dir)
		}
	}
	a.print(&out, func() { a.printTable(rows) })
}

// printOutcome prints what a command did to the atom in dir.
func (a *app) printOutcome(dir string, outcome publish.Outcome, err error, show func()) {
	out := struct {
		output
		publish.Outcome
	}{Outcome: outcome}
	a.printResult(&out, dir, outcome.Warnings, err, show)
}

// printResult is print for a command that was given path, and has either a result or an error.
func (a *app) printResult(result extendedOutput, path string, warnings []string, err error, show func()) {
	out := result.common()
	if out.note(err, warnings, path); err != nil {
		a.finish(out.Report, nil)
	} else {
		a.print(result, show)
	}
}

// note adds the warnings and the error, if any, of a command that was given path.
func (out *output) note(err error, warnings []string, path string) {
	out.Report.Warnings = append(out.Report.Warnings, warnings...)
	if problems, ok := errors.AsType[publish.Problems](err); ok {
		out.addProblems(problems)
	} else if err != nil {
		out.Fail(err, "", path)
	}
}

func (out *output) addProblems(problems publish.Problems) {
	for _, problem := range problems {
		out.Fail(atom.Errorf(problem.Code, "%s: %s", problem.Path, problem.Message), "", problem.Path)
	}
}

func atomCount(count int) string {
	if count == 1 {
		return "1 atom"
	}
	return fmt.Sprint(count, " atoms")
}
