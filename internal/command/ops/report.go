package ops

import (
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/store"
)

// Report is the outcome of a command. Its JSON is what --json prints, and so is never changed, only added to.
type Report struct {
	Errors   []Problem     `json:"errors"`
	Warnings []string      `json:"warnings,omitempty"`
	Atoms    []cache.Info  `json:"atoms,omitzero"`
	Lock     string        `json:"lock,omitempty"`
	Changes  []PinChange   `json:"changes,omitzero"`
	Pruned   *cache.Pruned `json:"pruned,omitempty"`
	*Mount
	*Activity

	// LeasesPins is in the answer to Describe. An older server keeps its pins only under their names.
	LeasesPins bool `json:"leases_pins,omitempty"`
}

// Problem is one error in a report.
type Problem struct {
	Code    atom.Kind     `json:"code"`
	Message string        `json:"message"`
	Path    string        `json:"path"`
	ID      string        `json:"id,omitempty"`
	Answers []atom.Answer `json:"answers,omitempty"`
}

// Err returns the error that the problem describes.
func (p Problem) Err() *atom.Error {
	// The message ends in the sources' answers, which the error would add again.
	message := p.Message
	if len(p.Answers) > 0 {
		for _, opening := range []string{" [from " + p.Answers[0].Source, " [" + p.Answers[0].Source} {
			message, _, _ = strings.Cut(message, opening)
		}
	}
	return &atom.Error{Kind: p.Code, Message: message, Answers: p.Answers}
}

// Mount describes the mount over a root, or its absence.
type Mount struct {
	Mounted       bool      `json:"mounted"`
	Path          string    `json:"path"`
	Log           string    `json:"log,omitempty"`
	Config        string    `json:"config,omitempty"`
	PID           int       `json:"pid,omitempty"` // of the server
	SupervisorPID int       `json:"supervisor_pid,omitempty"`
	Since         time.Time `json:"since,omitzero"`
	Restarts      int       `json:"restarts,omitempty"`
	Reloads       int       `json:"reloads,omitempty"`
	Job           bool      `json:"job,omitempty"` // It belongs to `atoms run`.
	NoExec        bool      `json:"noexec,omitempty"`
	AllowOther    bool      `json:"allow_other,omitempty"`
	Browse        bool      `json:"browse,omitempty"`
	Offline       bool      `json:"offline,omitempty"`
	LockFile      string    `json:"lock_file,omitempty"`
	LockDigest    string    `json:"lock_digest,omitempty"`
	Metrics       string    `json:"metrics,omitempty"`
	Requests      uint64    `json:"fuse_requests,omitempty"`
	Nodes         int       `json:"fuse_nodes,omitempty"`
}

// Activity is the cache's part of the status.
type Activity struct {
	cache.Usage
	cache.Stats
	Refusals []store.Refusal `json:"refusals"`
}

// Fail adds an error. id and path may be empty.
func (r *Report) Fail(err error, id, path string) {
	typed := atom.AsError(err)
	r.Errors = append(r.Errors, Problem{Code: typed.Kind, Message: typed.Error(), Path: path, ID: id, Answers: typed.Answers})
}

// WarnOfOmissions ends the report of a command that asked the sources for names. It repeats none of its errors.
func (r *Report) WarnOfOmissions(c *cache.Cache, names []string) {
	for _, warning := range c.Listing.Omissions(names, len(r.Errors) > 0) {
		_, omission, _ := strings.Cut(warning, ": ")
		if !slices.ContainsFunc(r.Errors, func(p Problem) bool { return strings.Contains(p.Message, omission) }) {
			r.Warnings = append(r.Warnings, warning)
		}
	}
}

// Moved gives the report's paths another root than the request had.
func (r Report) Moved(from, to string) Report {
	move := func(path string) string {
		below, _ := filepath.Rel(from, path) // Each path was made from that root.
		return filepath.Join(to, below)
	}
	for i, info := range r.Atoms {
		r.Atoms[i].Path = move(info.Path)
	}
	for i, problem := range r.Errors {
		if problem.Path != "" {
			r.Errors[i].Path = move(problem.Path)
		}
	}
	return r
}

// Failure is the report of a command that failed as a whole.
func Failure(err error) (r Report) {
	r.Fail(err, "", "")
	return r
}
