//go:build linux

// Command bench measures the mount against the plain disk and rclone, on the same files from one
// loopback nginx. Run it from the checkout: go run ./integration/bench
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

type suite struct {
	name string
	run  func(*rig)
}

var suites = []suite{
	{"warm", warm}, {"remount", remount}, {"cold", cold}, {"latency", latency}, {"pinned", pinned}, {"fetch", bulkFetch},
	{"pins", manyPins}, {"large", large}, {"snapshot", snapshot}, {"search", search}, {"stress", stress}, {"scale", scale},
	{"earlier", againstEarlier},
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == readerCommand {
		readerMain(os.Args[2:])
		return
	}
	runs := flag.Int("runs", 5, "runs of each measurement; the median is reported")
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	only := flag.String("only", strings.Join(names, ","), "the suites to run")
	dir := flag.String("dir", os.TempDir(), "a folder on the disk to measure, with 6 GB free")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	r := &rig{ctx: ctx, runs: *runs}
	defer r.close() // also after a failure, which is a panic
	r.open(*dir)
	fmt.Println("| work | measured | result | target | met |\n| --- | --- | --- | --- | --- |")
	for _, s := range suites {
		if slices.Contains(strings.Split(*only, ","), s.name) {
			s.run(r)
		}
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// medians takes the measurements in turn, starting each round with another, so that drift hits all alike.
func (r *rig) medians(measurements ...func() float64) []float64 {
	samples := make([][]float64, len(measurements))
	for round := range r.runs {
		for step := range measurements {
			i := (round + step) % len(measurements)
			samples[i] = append(samples[i], measurements[i]())
		}
	}
	medians := make([]float64, len(samples))
	for i := range samples {
		slices.Sort(samples[i])
		medians[i] = samples[i][len(samples[i])/2]
	}
	return medians
}

func row(work, measured, result, target string, met bool) {
	fmt.Printf("| %s | %s | %s | %s | %s |\n", work, measured, result, target, map[bool]string{true: "yes", false: "**no**"}[met])
}

func within(work, unit string, ours, disk, limit float64) {
	row(work, fmt.Sprintf("%.3g %s; disk %.3g", ours, unit, disk),
		fmt.Sprintf("%.2f × the disk", ours/disk), fmt.Sprintf("at most %g", limit), ours/disk <= limit)
}

func fasterThanRclone(work, unit string, ours, theirs, factor float64) {
	row(work, fmt.Sprintf("%.4g %s; rclone %.4g", ours, unit, theirs),
		fmt.Sprintf("%.3g × as fast as rclone", theirs/ours), fmt.Sprintf("at least %g", factor), theirs/ours >= factor)
}

func under(work, unit string, value, limit float64) {
	row(work, fmt.Sprintf("%.1f %s", value, unit), "", fmt.Sprintf("under %.0f", limit), value < limit)
}

// against is a row without a target.
func against(work, unit string, ours float64, rival string, theirs float64) {
	fmt.Printf("| %s | %.3g %s; %s %.3g | %.2f × its time | | |\n", work, ours, unit, rival, theirs, ours/theirs)
}

func atMost(work, unit string, ours float64, rival string, theirs, limit float64) {
	row(work, fmt.Sprintf("%.3g %s; %s %.3g", ours, unit, rival, theirs),
		fmt.Sprintf("%.2f × its time", ours/theirs), fmt.Sprintf("at most %g", limit), ours/theirs <= limit)
}

func roundTrips(work string, secondsPerAtom, limit float64) {
	trips := secondsPerAtom / addedDelay.Seconds()
	row(work, fmt.Sprintf("%.1f ms an atom", 1e3*secondsPerAtom),
		fmt.Sprintf("%.3g round trips", trips), fmt.Sprintf("at most %g", limit), trips <= limit)
}
