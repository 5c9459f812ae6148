//go:build linux

package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// manyPins measures the lock files of large and old projects.
func manyPins(r *rig) {
	r.pinsFromManyCommits()
	r.pinsFarBelowMaxSize()
	r.aliasesUnderManyPins()
}

// draft returns the files of an atom as it is at one of its catalog's commits.
func draft(number, commit int) (atom.ID, [2][2]string) {
	id := atom.ID{Catalog: catalog, Class: "draft", Slug: fmt.Sprint("atom-", number), Version: "1.0.0"}
	manifest := fmt.Sprintf("id = \"%s/draft/%s\"\nversion = \"1.0.0\"\nlifecycle = \"draft\"\nfiles = [\"data\"]\n", catalog, id.Slug)
	return id, [2][2]string{{atom.ManifestName, manifest}, {"data", strings.Repeat(fmt.Sprintln(number, commit), 100)}}
}

func commitName(commit int) string { return fmt.Sprintf("%040x", commit) }

// writeDraftLock pins so many drafts, which take turns among so many commits.
func (r *rig) writeDraftLock(pins, commits int) string {
	lock := verify.LockFile{}
	for number := range pins {
		id, files := draft(number, number%commits)
		lock[id] = &verify.Pinned{Commit: commitName(number % commits)}
		for _, file := range files {
			lock[id].Files = append(lock[id].Files, atom.File{Name: file[0], Size: int64(len(file[1])), Digest: sha256.Sum256([]byte(file[1]))})
		}
	}
	name := r.path(fmt.Sprintf("%d-%d.lock", pins, commits))
	check(os.WriteFile(name, lock.Encode(), 0o644))
	return name
}

// serveCommits serves a catalog of drafts, which all change with each commit. The last commit is its head.
func (r *rig) serveCommits(atoms, commits int) (url string, requests *atomic.Int64) {
	archives := map[string][]byte{}
	for commit := range commits {
		var packed bytes.Buffer
		compressed := gzip.NewWriter(&packed)
		out := tar.NewWriter(compressed)
		check(out.WriteHeader(&tar.Header{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": commitName(commit)}}))
		for number := range atoms {
			id, files := draft(number, commit)
			for _, file := range files {
				check(out.WriteHeader(&tar.Header{Name: "top/draft/" + id.Name() + "/" + file[0], Size: int64(len(file[1])), Mode: 0o644}))
				must(out.Write([]byte(file[1])))
			}
		}
		check(out.Close())
		check(compressed.Close())
		archives["/"+commitName(commit)], archives["/HEAD"] = packed.Bytes(), packed.Bytes()
	}
	requests = &atomic.Int64{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		requests.Add(1)
		_, _ = w.Write(archives[req.URL.Path])
	}))
	r.cleanups = append(r.cleanups, server.Close)
	return server.URL + "/{ref}", requests
}

// cost runs a command, and returns its processor time in seconds and its peak memory in MB.
func cost(cmd *exec.Cmd) (seconds, megabytes float64) {
	check(cmd.Start())
	// The kernel's own figure for the peak would include this process, which the command was forked from.
	running := make(chan error, 1)
	go func() { running <- cmd.Wait() }()
	for {
		select {
		case err := <-running:
			check(err)
			return (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), megabytes
		case <-time.After(10 * time.Millisecond):
			megabytes = max(megabytes, megabytesOf(cmd.Process.Pid, "VmHWM"))
		}
	}
}

func (r *rig) pinsFromManyCommits() {
	const atoms, pins, commits = 2000, 1000, 200
	source, requests := r.serveCommits(atoms, commits)
	seconds, megabytes := cost(r.newOurs(source).atoms("cache", "fetch", "--lock", r.writeDraftLock(pins, commits)))
	const work = "1,000 pins from 200 commits of 2,000 atoms"
	row(work, fmt.Sprintf("%d downloads, %.1f s of processor time", requests.Load(), seconds), "", "one for each commit", requests.Load() == commits)
	under(work+", peak memory", "MB", megabytes, 200)
}

func (r *rig) pinsFarBelowMaxSize() {
	const pins = 4000
	source, _ := r.serveCommits(pins, 1)
	lock := r.writeDraftLock(pins, 1)
	job := func(settings string) func() float64 {
		return onQuietDisk(func() *exec.Cmd {
			o := r.newOurs(source)
			check(os.WriteFile(o.config, append([]byte(settings), must(os.ReadFile(o.config))...), 0o644))
			return o.atoms("run", "--lock", lock, "sh", "-c", `cat "$ATOMS_ROOT"/*/draft/*/data >/dev/null`)
		})
	}
	m := r.medians(job("cache.max_size = '1GiB'\n"), job(""))
	atMost("4,000 cold pins in a job, with `max_size` far off", "s", m[0], "without it", m[1], 1.2)
}

func (r *rig) aliasesUnderManyPins() {
	const aliases = 500
	under := func(pins int) func() float64 {
		o, lock := r.newOurs(r.origin), r.writeDraftLock(pins, 1)
		return func() float64 {
			check(o.atoms("mount", "--offline", "--lock", lock).Run())
			defer o.unmount()
			time.Sleep(time.Second) // The mount looks for its pins first.
			syscall.Sync()
			started := time.Now()
			for number := range aliases {
				must(os.Readlink(fmt.Sprintf("%s/%s/draft/atom-%d@1", o.at, catalog, number)))
			}
			return 1e6 * time.Since(started).Seconds() / aliases
		}
	}
	m := r.medians(under(10_000), under(aliases))
	atMost("an alias under 10,000 pins", "µs", m[0], "under 500", m[1], noise)
}
