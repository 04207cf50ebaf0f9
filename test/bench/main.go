// Bench measures cri-oci beside containerd with runc, in one throwaway node and
// with the same requests, and prints the ratios. docs/performance.md gives the method.
//
// A scenario is one function that is run for each side in turn, and records
// samples for one or more rows.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/registry"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// scenarios are run, and their rows printed, in this order.
var scenarios = []scenario{
	{name: "start", run: startAndRemove, rounds: 5},
	{name: "network", run: startWithNetwork, rounds: 5},
	{name: "exec", run: execSync},
	{name: "run", run: runTrue, once: true},
	{name: "memory", run: memory},
	{name: "node", run: fullNode},
	{name: "logs", run: logs},
	{name: "pull", run: pull},
	{name: "digest", run: digestBundle, once: true},
	{name: "growth", run: growth, once: true},
	{name: "churn", run: churn, once: true},
}

type scenario struct {
	name string
	run  func(context.Context, *trial) error
	// rounds, if set, is how often the sides take turns. A machine's speed drifts, and one turn of
	// cri-oci is over too soon to see more than a moment of that.
	rounds int
	once   bool // it compares cri-oci with itself, or visits the sides itself
}

// A side is one of the runtimes compared.
type side struct {
	name string
	peer bool
	oci  string // the program that has runc's command line
}

type options struct {
	rows, chart, crun string
	scale             float64
	alone, check      bool
}

func main() {
	var o options
	flag.StringVar(&o.rows, "rows", "", "run only these scenarios, separated by commas: "+strings.Join(scenarioNames(), ", "))
	flag.StringVar(&o.chart, "chart", "", "draw the ratios in this SVG `file`")
	flag.StringVar(&o.crun, "crun", "", "also measure containerd with the crun at this `path`")
	flag.Float64Var(&o.scale, "scale", 1, "multiply the numbers of samples")
	flag.BoolVar(&o.alone, "alone", false, "measure only cri-oci, as when tuning it")
	flag.BoolVar(&o.check, "check", false, "fail if a target is missed")
	flag.Parse()
	testnode.Enter()
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func scenarioNames() (names []string) {
	for _, s := range scenarios {
		names = append(names, s.name)
	}
	return names
}

func run(o options) error {
	chosen, err := choose(o.rows)
	if err != nil {
		return err
	}
	sides, err := findSides(o)
	if err != nil {
		return err
	}
	if err := makePodsCgroup(); err != nil {
		return err
	}
	images := registry.Start()
	defer images.Close()
	r := &report{sides: sides}
	var errs []error
	for _, s := range chosen {
		for _, side := range slices.Repeat(sides, max(1, s.rounds)) {
			if s.once && side.peer {
				continue
			}
			fmt.Fprintf(os.Stderr, "measuring %s on %s\n", s.name, side.name)
			t := &trial{side: side, registry: images, scale: o.scale, report: r}
			if err := t.run(s); err != nil {
				errs = append(errs, fmt.Errorf("%s on %s: %w", s.name, side.name, err))
			}
		}
	}
	fmt.Print(r.text())
	if chart := r.chart(); o.chart != "" && chart != "" {
		errs = append(errs, os.WriteFile(o.chart, []byte(chart), 0o644))
	}
	if missed := r.missed(); o.check && missed != nil {
		errs = append(errs, fmt.Errorf("targets are missed: %s", strings.Join(missed, "; ")))
	}
	return errors.Join(errs...)
}

func choose(list string) (chosen []scenario, err error) {
	if list == "" {
		return scenarios, nil
	}
	for name := range strings.SplitSeq(list, ",") {
		i := slices.Index(scenarioNames(), name)
		if i < 0 {
			return nil, fmt.Errorf("%q is none of %s", name, strings.Join(scenarioNames(), ", "))
		}
		chosen = append(chosen, scenarios[i])
	}
	return chosen, nil
}

// findSides returns cri-oci, then the peer that ratios refer to, then any other.
func findSides(o options) ([]side, error) {
	binary, err := tools.Binary()
	sides := []side{{name: "cri-oci", oci: binary}}
	if err != nil || o.alone {
		return sides, err
	}
	runc, err := tools.Path("runc")
	sides = append(sides, side{name: "containerd + runc", peer: true, oci: runc})
	if o.crun != "" {
		sides = append(sides, side{name: "containerd + crun", peer: true, oci: o.crun})
	}
	return sides, err
}

// timed returns how many seconds f takes.
func timed(f func() error) (float64, error) {
	began := time.Now()
	err := f()
	return time.Since(began).Seconds(), err
}
