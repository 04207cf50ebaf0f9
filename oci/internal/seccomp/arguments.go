package seccomp

import (
	"cmp"
	"math"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// call returns the decision among one system call's rules.
func (g graph) call(rules []rule, wide bool, fallback *node) *node {
	for _, r := range rules {
		if len(r.conditions) == 0 {
			return g.result(r.action)
		}
	}
	slices.SortStableFunc(rules, func(a, b rule) int { return cmp.Compare(a.action.rank(), b.action.rank()) })
	if orderOneArgument(rules) {
		return g.ranges(rules, wide, fallback)
	}
	next := fallback
	for _, r := range slices.Backward(rules) {
		match := g.result(r.action)
		for _, c := range slices.Backward(r.conditions) {
			match = g.condition(c, wide, match, next)
		}
		next = match
	}
	return next
}

// orderOneArgument reports whether all that rules do is to compare one and the
// same argument with numbers, as a list of allowed address families does.
func orderOneArgument(rules []rule) bool {
	return !slices.ContainsFunc(rules, func(r rule) bool {
		c := r.conditions[0]
		return len(r.conditions) > 1 || c.Op == specs.OpMaskedEqual || c.Index != rules[0].conditions[0].Index
	})
}

// ranges decides among rules that order one argument with a single search.
func (g graph) ranges(rules []rule, wide bool, fallback *node) *node {
	bounds := make([]uint64, len(rules))
	for i, r := range rules {
		bounds[i] = r.conditions[0].Value
	}
	return g.argument(rules[0].conditions[0].Index, wide, bounds, func(value uint64) *node {
		for _, r := range rules {
			if holds(r.conditions[0], wide, value) {
				return g.result(r.action)
			}
		}
		return fallback
	})
}

func (g graph) condition(c specs.LinuxSeccompArg, wide bool, yes, no *node) *node {
	if c.Op != specs.OpMaskedEqual {
		return g.argument(c.Index, wide, []uint64{c.Value}, func(value uint64) *node {
			if holds(c, wide, value) {
				return yes
			}
			return no
		})
	}
	half := func(offset, mask, want uint32, yes *node) *node {
		if mask == 0 {
			return yes
		}
		return g.load(offset, g.and(mask, g.branch(opEqual, want&mask, yes, no)))
	}
	low, high := argumentOffsets(c.Index)
	match := half(low, uint32(c.Value), uint32(c.ValueTwo), yes)
	if wide {
		match = half(high, uint32(c.Value>>32), uint32(c.ValueTwo>>32), match)
	}
	return match
}

// argument builds decision, a function of one argument that changes only at
// bounds and just after them, from comparisons of 32 bits.
func (g graph) argument(index uint, wide bool, bounds []uint64, decision func(uint64) *node) *node {
	low, high := argumentOffsets(index)
	byLow := func(upper uint32) *node {
		edges := []uint32{0}
		for _, b := range bounds {
			if !wide || uint32(b>>32) == upper {
				edges = append(edges, uint32(b), uint32(b)+1)
			}
		}
		return g.load(low, g.search(stepsAt(edges, func(lower uint32) *node {
			return decision(uint64(upper)<<32 | uint64(lower))
		})))
	}
	if !wide {
		return byLow(0)
	}
	edges := []uint32{0}
	for _, b := range bounds {
		edges = append(edges, uint32(b>>32), uint32(b>>32)+1)
	}
	return g.load(high, g.search(stepsAt(edges, byLow)))
}

// holds evaluates a condition that is not masked.
func holds(c specs.LinuxSeccompArg, wide bool, value uint64) bool {
	if !wide {
		c.Value &= math.MaxUint32
	}
	switch c.Op {
	case specs.OpNotEqual:
		return value != c.Value
	case specs.OpLessThan:
		return value < c.Value
	case specs.OpLessEqual:
		return value <= c.Value
	case specs.OpGreaterEqual:
		return value >= c.Value
	case specs.OpGreaterThan:
		return value > c.Value
	default:
		return value == c.Value
	}
}
