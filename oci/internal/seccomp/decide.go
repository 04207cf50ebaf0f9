package seccomp

import (
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

const (
	// maxRules bounds the rules for one call, and with them the compiler's time.
	maxRules = 1024

	foreignABI action = unix.SECCOMP_RET_KILL_THREAD
	tooNew            = unix.SECCOMP_RET_ERRNO | action(unix.ENOSYS)
)

// decide turns the policy into a decision graph and returns its root.
func (p *policy) decide() (*node, error) {
	g := make(graph)
	steps := make(map[abi][]step)
	for _, a := range p.abis {
		var err error
		if steps[a], err = p.steps(g, a); err != nil {
			return nil, err
		}
	}
	root := g.result(foreignABI)
	for _, a := range slices.Backward(p.abis) {
		if a == x32 {
			continue // It is the upper part of x86-64's numbers.
		}
		byNumber := g.search(steps[a])
		if a == amd64 {
			upper := g.search([]step{{x32Bit, g.result(foreignABI)}, {noCall, steps[a][len(steps[a])-1].then}})
			if slices.Contains(p.abis, x32) {
				upper = g.search(steps[x32])
			}
			byNumber = g.branch(opAtLeast, x32Bit, upper, byNumber)
		}
		root = g.branch(opEqual, a.audit(), g.load(offsetNumber, byNumber), root)
	}
	return g.load(offsetArch, root), nil
}

// steps returns the decision for every call number of one ABI.
func (p *policy) steps(g graph, a abi) ([]step, error) {
	rules, newest, err := p.rulesFor(a)
	if err != nil {
		return nil, err
	}
	first, end := a.private()
	fallback, beyond := g.result(p.fallback), g.result(tooNew)
	if newest < 0 || p.fallback.rank() >= action(unix.SECCOMP_RET_TRACE).rank() {
		beyond = fallback
	}

	edges := []uint32{0, uint32(newest + 1), first, end}
	for nr := range rules {
		edges = append(edges, nr, nr+1)
	}
	return stepsAt(edges, func(nr uint32) *node {
		switch {
		case rules[nr] != nil:
			return g.call(rules[nr], a.wide(), fallback)
		case int64(nr) <= newest, first <= nr && nr < end:
			return fallback
		default:
			return beyond
		}
	}), nil
}

// rulesFor sorts the policy's rules by call number. It also returns the number
// of the newest call that the policy names, or absent.
func (p *policy) rulesFor(a abi) (rules map[uint32][]rule, newest int64, err error) {
	rules, newest = make(map[uint32][]rule), absent
	add := func(name string, more []rule) {
		row, ok := lookUp(name)
		if !ok || row.numbers[a] == absent {
			return
		}
		nr := uint32(row.numbers[a])
		if first, end := a.private(); nr < first || nr >= end {
			newest = max(newest, int64(nr))
		}
		if len(rules[nr])+len(more) > maxRules {
			err = invalid("syscalls", "%s has more than %d rules", name, maxRules)
		} else if more[0].action != p.fallback {
			rules[nr] = append(rules[nr], more...)
		}
	}
	for _, e := range p.entries {
		for _, name := range e.names {
			add(name, e.rules)
			if a != x86 {
				continue
			}
			if through, selector, ok := multiplexed(name); ok {
				add(through, selecting(e.rules, selector))
			}
		}
	}
	return rules, newest, err
}

// selecting rewrites rules for a multiplexer: the selector takes the place of
// any condition on the first argument.
func selecting(rules []rule, selector uint64) []rule {
	out := make([]rule, len(rules))
	for i, r := range rules {
		others := slices.DeleteFunc(slices.Clone(r.conditions), func(c specs.LinuxSeccompArg) bool { return c.Index == 0 })
		out[i] = rule{r.action, append(others, specs.LinuxSeccompArg{Op: specs.OpEqualTo, Value: selector})}
	}
	return out
}
