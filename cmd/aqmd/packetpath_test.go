package main

import (
	"go/constant"
	"go/types"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/tools/go/callgraph"
	"golang.org/x/tools/go/callgraph/cha"
	"golang.org/x/tools/go/packages"
	"golang.org/x/tools/go/ssa"
	"golang.org/x/tools/go/ssa/ssautil"
)

// offThePath matches what a turn can reach, but does not run for each packet.
var offThePath = regexp.MustCompile(strings.Join([]string{
	`Link\)\.followSchedule$`, // a change of rate
	`Pump\)\.Detach$`,
	`qdisc\.(red|pie|fqPIE|dualPI2)\)`, // these compute their probabilities in floats
}, "|"))

var atomic64 = regexp.MustCompile(`sync/atomic\..*64`)

// MIPS routers emulate floats, and Go takes a lock there for each 64-bit atomic.
func TestThePacketPathHasNoFloatsAndNo64BitAtomics(t *testing.T) {
	config := &packages.Config{Mode: packages.LoadSyntax, Env: append(os.Environ(), "GOARCH=mipsle", "CGO_ENABLED=0")}
	loaded, err := packages.Load(config, "aqmd/shaper", "aqmd/qdisc", "aqmd/packet", "aqmd/units", "aqmd/tun", "aqmd/internal/detour/...",
		"aqmd/internal/sched", "aqmd/internal/daemon/inside", "aqmd/internal/traffic/call", "aqmd/internal/traffic/names", "aqmd/internal/autorate")
	must(t, err)
	if packages.PrintErrors(loaded) > 0 {
		t.FailNow()
	}
	program, _ := ssautil.Packages(loaded, ssa.InstantiateGenerics)
	program.Build()

	// Each function is kept with the calls that lead to it.
	paths := map[*callgraph.Node]string{}
	var waiting []*callgraph.Node
	for function, node := range cha.CallGraph(program).Nodes {
		if function != nil && (function.String() == "(*aqmd/shaper.Pump).Turn" || function.String() == "(*aqmd/shaper.Loop).sleep") {
			paths[node] = function.Name()
			waiting = append(waiting, node)
		}
	}
	for ; len(waiting) > 0; waiting = waiting[1:] {
		node := waiting[0]
		blocks := blocksThatCanRun(node.Func)
		if hasFloats(blocks) || atomic64.MatchString(node.Func.String()) {
			t.Errorf("%s is reached by %s", node.Func, paths[node])
		}
		for _, call := range node.Out {
			if paths[call.Callee] == "" && blocks[call.Site.Block()] && !offThePath.MatchString(call.Callee.Func.String()) {
				paths[call.Callee] = paths[node] + " > " + call.Callee.Func.Name()
				waiting = append(waiting, call.Callee)
			}
		}
	}
	if len(paths) < 300 {
		t.Errorf("only %d functions were reached", len(paths))
	}
}

// blocksThatCanRun leaves out what a constant condition rules out.
func blocksThatCanRun(function *ssa.Function) map[*ssa.BasicBlock]bool {
	reached := map[*ssa.BasicBlock]bool{}
	var visit func(*ssa.BasicBlock)
	visit = func(block *ssa.BasicBlock) {
		if reached[block] {
			return
		}
		reached[block] = true
		next := block.Succs
		if branch, isBranch := block.Instrs[len(block.Instrs)-1].(*ssa.If); isBranch {
			if condition, isConstant := branch.Cond.(*ssa.Const); isConstant && constant.BoolVal(condition.Value) {
				next = next[:1]
			} else if isConstant {
				next = next[1:]
			}
		}
		for _, successor := range next {
			visit(successor)
		}
	}
	if len(function.Blocks) > 0 {
		visit(function.Blocks[0])
	}
	return reached
}

func hasFloats(blocks map[*ssa.BasicBlock]bool) bool {
	for block := range blocks {
		for _, instruction := range block.Instrs {
			value, isValue := instruction.(ssa.Value)
			if !isValue {
				continue
			}
			if basic, isBasic := value.Type().Underlying().(*types.Basic); isBasic && basic.Info()&types.IsFloat != 0 {
				return true
			}
		}
	}
	return false
}
