package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/publish/keystore"
	"github.com/atomcache/atomcache/internal/text/printable"
)

// The ecosystem's exit codes.
const (
	exitRefused   = 1
	exitSigning   = 2
	exitNetwork   = 3
	exitUsage     = 4
	exitSignature = 5
)

// exitInterrupted is the shell's code for SIGINT.
const exitInterrupted = 130

// output is the one object that --json prints.
type output struct {
	OK      bool   `json:"ok"`
	Command string `json:"command"`
	ops.Report
}

func exitCode(kind atom.Kind) int {
	switch kind {
	case atom.Unreachable, atom.Inconclusive:
		return exitNetwork
	case atom.Config, atom.Usage, atom.Denied:
		return exitUsage
	case keystore.SigningFailed:
		return exitSigning
	case atom.BadSignature:
		return exitSignature
	case atom.Interrupted:
		return exitInterrupted
	default:
		return exitRefused
	}
}

func (a *app) finish(report ops.Report, show func(ops.Report)) {
	a.print(&output{Report: report}, func() {
		if show != nil {
			show(report)
		}
	})
}

// extendedOutput is an output, or a struct that embeds one and adds a command's own JSON fields.
type extendedOutput interface{ common() *output }

func (o *output) common() *output { return o }

// print writes the result, as JSON or through show, and the errors, and sets the exit code.
func (a *app) print(object extendedOutput, show func()) {
	out := object.common()
	a.warn(out.Warnings)
	if a.json {
		out.OK, out.Command, out.Errors = len(out.Errors) == 0, a.command, append([]ops.Problem{}, out.Errors...)
		var encoded bytes.Buffer
		encoder := json.NewEncoder(&encoded)
		encoder.SetEscapeHTML(false)
		_ = encoder.Encode(object) // plain data
		a.write(printable.JSON(encoded.Bytes()))
	} else {
		show()
	}
	// A network error goes last, so that exit code 3 means that trying again may be enough.
	gravity := []int{0, exitNetwork, exitRefused, exitSigning, exitUsage, exitSignature, exitInterrupted}
	for _, problem := range out.Errors {
		printProblem(problem)
		if code := exitCode(problem.Code); slices.Index(gravity, code) > slices.Index(gravity, a.exitCode) {
			a.exitCode = code
		}
	}
}

// write fails the command if its result is lost, as when a lock file meets a full disk.
func (a *app) write(result []byte) {
	if _, err := os.Stdout.Write(result); err != nil && a.exitCode == 0 {
		printProblem(ops.Problem{Message: err.Error()})
		a.exitCode = exitRefused
	}
}

func printProblem(problem ops.Problem) {
	// The message ends in the sources' answers. If there are several, people get a line for each.
	message, answers := problem.Message, []atom.Answer(nil)
	if len(problem.Answers) > 1 {
		message, answers = problem.Err().Message, problem.Answers
	}
	if problem.ID != "" {
		message = problem.ID + ": " + message
	}
	fmt.Fprintln(os.Stderr, "atoms:", printable.Text(message))
	for _, answer := range answers {
		fmt.Fprintf(os.Stderr, "  %s: %s\n", printable.Text(answer.Source), printable.Text(answer.Message))
	}
}

func (a *app) warn(warnings []string) {
	for _, warning := range warnings {
		if !a.quiet {
			fmt.Fprintln(os.Stderr, "atoms: warning:", printable.Text(warning))
		}
	}
}

// say prints a line that is no result, and that --quiet leaves out.
func (a *app) say(line string) {
	if !a.quiet {
		a.write([]byte(printable.Text(line) + "\n"))
	}
}

// table collects rows of cells.
type table [][]string

func (t *table) row(cells ...string) { *t = append(*t, cells) }

// field adds a row of a name and a value, if there is a value.
func (t *table) field(name, value string) {
	if value != "" {
		t.row(name+":", value)
	}
}

func (a *app) printTable(t table) {
	var text bytes.Buffer
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range t {
		for i, cell := range row {
			row[i] = cmp.Or(printable.Text(cell), "-")
		}
		fmt.Fprintln(columns, strings.Join(row, "\t"))
	}
	_ = columns.Flush() // into memory
	a.write(text.Bytes())
}

func timeText(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

func sizeText(size int64) string { return humanize.IBytes(uint64(size)) }

const terminalWidth = 80

// wrapped is text for a terminal of the usual width.
type wrapped struct{ bytes.Buffer }

// line adds text after a prefix. What does not fit goes on in further lines, indented as far as the prefix is long.
// It breaks at a space if there is one.
func (w *wrapped) line(prefix, text string) {
	rest, width := []rune(printable.Text(text)), terminalWidth-len(prefix)
	for len(rest) > width {
		end := width
		for i, r := range slices.Backward(rest[:width+1]) {
			if r == ' ' && i > 0 {
				end = i
				break
			}
		}
		w.WriteString(prefix + string(rest[:end]) + "\n")
		prefix, rest = strings.Repeat(" ", len(prefix)), []rune(strings.TrimLeft(string(rest[end:]), " "))
	}
	w.WriteString(prefix + string(rest) + "\n")
}
