package coding

import (
	"bytes"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func seeded(t *testing.T) *rand.Rand {
	return rand.New(rand.NewPCG(testenv.Seed(t), 0))
}

func serversOf(mask int) []int {
	var servers []int

	for server := range MaxServers {
		if mask&(1<<server) != 0 {
			servers = append(servers, server)
		}
	}

	return servers
}

func othersThan(lost int, shape Shape) []int {
	return serversOf((1<<shape.Servers - 1) &^ (1 << lost))
}

// requireMDS takes the rank of every k-subset with the given server, which shares
// no shortcut with the planner's own check.
func requireMDS(t *testing.T, c Code, with int) {
	t.Helper()

	for mask := range 1 << c.Servers {
		if bits.OnesCount(uint(mask)) != c.Need || mask&(1<<with) == 0 {
			continue
		}

		if c.Matrix.Rows(c.ChunksOf(serversOf(mask)...)).Rank() != c.Natives() {
			t.Fatalf("%v: servers %v do not decode", c.Shape, serversOf(mask))
		}
	}
}

func TestEveryShapeDecodesAfterARepair(t *testing.T) {
	random := seeded(t)

	for _, kind := range []Kind{FMSR, RS} {
		for n := 2; n <= MaxServers; n++ {
			for k := 1; k < n; k++ {
				shape, lost := Shape{kind, n, k}, random.IntN(n)

				plan, ok := NewCode(shape, random).PlanRepair(lost, othersThan(lost, shape), random)
				if !ok {
					t.Fatalf("%v: no plan", shape)
				}

				servers := append(othersThan(lost, shape)[:k-1], lost)

				basis, inverse, ok := plan.Next.Solve(shape.ChunksOf(servers...))
				if !ok || !bytes.Equal(inverse.Times(plan.Next.Matrix.Rows(basis)).Bytes(), Identity(shape.Natives()).Bytes()) {
					t.Fatalf("%v: servers %v do not decode", shape, servers)
				}
			}
		}
	}
}

func TestLongRunsOfRepairsStayMDSAndCheap(t *testing.T) {
	for _, run := range []struct{ n, k, rounds int }{{4, 2, 1000}, {6, 3, 1000}, {8, 6, 1000}, {12, 10, 100}} {
		t.Run(fmt.Sprint(run.n, ",", run.k), func(t *testing.T) {
			random := seeded(t)
			code := NewCode(Shape{FMSR, run.n, run.k}, random)
			helpers := 0

			for range run.rounds {
				lost := random.IntN(run.n)
				plan, _ := code.PlanRepair(lost, othersThan(lost, code.Shape), random)

				want := slices.Clone(code.Matrix)
				copy(want[lost*code.PerServer():], plan.Mix.Times(code.Matrix.Rows(plan.Helpers)))

				if !bytes.Equal(want.Bytes(), plan.Next.Matrix.Bytes()) || slices.Contains(plan.Helpers, lost*code.PerServer()) {
					t.Fatal("the plan does not lead to its next code")
				}

				code, helpers = plan.Next, helpers+len(plan.Helpers)
				requireMDS(t, code, lost)
			}

			mean := float64(helpers) / float64(run.rounds*code.Natives())
			optimum := float64(run.n-1) / float64(code.Natives())
			t.Logf("mean traffic %.4f, optimum %.4f", mean, optimum)

			if mean > 1.03*optimum {
				t.Error("that is over 3% above the optimum")
			}
		})
	}
}

func TestRepairWithoutAllSurvivorsIsExact(t *testing.T) {
	random := seeded(t)
	code := NewCode(Shape{FMSR, 6, 3}, random)

	plan, ok := code.PlanRepair(0, []int{5, 2, 3}, random)
	if !ok || !plan.Exact || !bytes.Equal(plan.Mix.Times(code.Matrix.Rows(plan.Helpers)).Bytes(), code.Matrix[:3].Bytes()) {
		t.Errorf("three survivors: got %+v", plan)
	}

	if _, ok := code.PlanRepair(0, []int{5, 2}, random); ok {
		t.Error("two survivors gave a plan")
	}
}

func TestReedSolomonIsSystematicWithASecretMatrix(t *testing.T) {
	random := seeded(t)
	first, second := NewCode(Shape{RS, 9, 6}, random), NewCode(Shape{RS, 9, 6}, random)

	if !bytes.Equal(first.Matrix[:6].Bytes(), Identity(6).Bytes()) || bytes.Equal(first.Matrix.Bytes(), second.Matrix.Bytes()) {
		t.Errorf("got %v and %v", first.Matrix, second.Matrix)
	}

	for server := range 9 {
		requireMDS(t, first, server)
	}
}

func TestImpossibleShapesAreRefused(t *testing.T) {
	for _, shape := range []Shape{{0, 4, 2}, {FMSR, 1, 1}, {FMSR, 17, 2}, {RS, 4, 0}, {RS, 4, 4}} {
		if shape.Validate() == nil {
			t.Errorf("%v was accepted", shape)
		}
	}

	if kind, err := ParseKind("rs"); kind != RS || err != nil {
		t.Errorf("rs: got %v, %v", kind, err)
	}

	if _, err := ParseKind("raid"); err == nil {
		t.Error("raid was accepted")
	}
}

func TestKernelAgreesWithPlainArithmetic(t *testing.T) {
	random := seeded(t)

	for _, c := range []struct{ outputs, inputs, size int }{{1, 1, 1}, {8, 4, 4096}, {10, 100, 4097}, {24, 20, 63}, {21, 300, 100}} {
		m, inputs := RandomMatrix(c.outputs, c.inputs, random), RandomMatrix(c.inputs, c.size, random)
		outputs := RandomMatrix(c.outputs, c.size, random)
		NewKernel(m).Apply(outputs, inputs)

		for i, row := range outputs {
			for offset, got := range row {
				for j, input := range inputs {
					got ^= mul(m[i][j], input[offset])
				}

				if got != 0 {
					t.Fatalf("%+v: output %d is wrong at %d", c, i, offset)
				}
			}
		}
	}
}

func BenchmarkPlanRepair(b *testing.B) {
	for _, shape := range []Shape{{FMSR, 4, 2}, {FMSR, 12, 10}, {FMSR, 16, 14}, {FMSR, 12, 6}, {FMSR, 16, 12}, {FMSR, 16, 4}, {FMSR, 16, 8}} {
		b.Run(fmt.Sprint(shape.Servers, ",", shape.Need), func(b *testing.B) {
			random := rand.New(rand.NewPCG(1, 2))
			code, helpers := NewCode(shape, random), 0

			for b.Loop() {
				lost := random.IntN(shape.Servers)
				plan, _ := code.PlanRepair(lost, othersThan(lost, shape), random)
				code, helpers = plan.Next, helpers+len(plan.Helpers)
			}

			b.ReportMetric(float64(helpers)/float64(b.N*shape.Natives()), "traffic")
		})
	}
}
