package segment

import (
	"context"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// An aggregator gets combineWaits times an agent's usual wait, and the time to
// move its chunks at combineRate bytes a second.
const (
	combineWaits = 3
	combineRate  = 1 << 20
)

// An aggregation is the algebra of one server-side repair.
//
// The helpers store B = P + pads. The wanted chunks are Mix·P. With a random row
// x and a random invertible mask A, the aggregator is given only Z = A·[Mix; x]
// and returns Z·B. Then A⁻¹·Z·B + [Mix; x]·pads = [Mix; x]·P: the pad of every
// helper has to be taken out, with the same coefficients as its chunk.
type aggregation struct {
	*Cluster

	record Record
	plan   coding.Plan
	// extended is [Mix; x].
	extended, unmask coding.Matrix
	request          agent.Combination
	// result has [Mix; x]·P row by row, once combine has succeeded.
	result *buffer.Buffer
}

func newAggregation(c *Cluster, r Record, plan coding.Plan) *aggregation {
	random := newRandom()
	a := &aggregation{Cluster: c, record: r, plan: plan}
	a.extended = slices.Concat(plan.Mix, coding.RandomMatrix(1, len(plan.Helpers), random))

	var mask coding.Matrix

	for invertible := false; !invertible; {
		mask = coding.RandomMatrix(len(a.extended), len(a.extended), random)
		a.unmask, invertible = mask.Inverse()
	}

	a.request = agent.Combination{Rows: r.dataRows(), Matrix: mask.Times(a.extended)}
	a.result = buffer.New(a.request.ResultSize())

	return a
}

func (a *aggregation) helpers() ServerSet {
	var servers ServerSet
	for _, chunk := range a.plan.Helpers {
		servers = servers.With(a.record.serverOf(chunk))
	}

	return servers
}

// offer gets a ticket from each helper, and returns those that gave none.
func (a *aggregation) offer(ctx context.Context, agents agents, aggregator int) (refused ServerSet) {
	ctx, cancel := context.WithTimeout(ctx, a.standing.wait)
	defer cancel()

	var sources [MaxServers]*agent.Source

	lent := a.record.chunksByServer(a.plan.Helpers)

	eachServer(a.helpers()&agents.servers(), func(server int) {
		source, err := agents[server].Offer(ctx, a.record.selection(lent[server], []Range{{0, a.request.Rows}}))
		if err == nil {
			sources[server] = &source
		}
	})

	// In the order of the matrix's columns.
	for _, holder := range a.record.allHolders() {
		server := holder.Server
		if !a.helpers().Has(server) {
			continue
		}

		if sources[server] == nil {
			refused = refused.With(server)
			continue
		}

		if server == aggregator {
			sources[server].Peer = agent.Endpoint{}
		}

		a.request.Sources = append(a.request.Sources, *sources[server])
	}

	return refused
}

// combine fetches the aggregator's result, and unmasks and unblinds it.
func (a *aggregation) combine(ctx context.Context, aggregator *agent.Client) error {
	moved := (len(a.plan.Helpers) + len(a.extended)) * a.request.Rows * integrity.SealedSize

	ctx, cancel := context.WithTimeout(ctx, combineWaits*a.standing.wait+time.Duration(moved/combineRate)*time.Second)
	defer cancel()

	if err := aggregator.Combine(ctx, a.request, a.result.Bytes); err != nil {
		return err
	}

	// One matrix does both, on the result's blocks followed by the pads.
	both := make(coding.Matrix, len(a.extended))
	for i := range both {
		both[i] = slices.Concat(a.unmask[i], a.extended[i])
	}

	kernel := coding.NewKernel(both)
	onAllCores(Range{0, a.request.Rows}, func(rows Range) { a.reveal(kernel, rows) })

	return nil
}

func (a *aggregation) reveal(kernel *coding.Kernel, rows Range) {
	var keys [MaxServers]*integrity.ShardKey
	for _, server := range a.helpers().Indexes() {
		keys[server] = a.shardKey(a.record, server)
	}

	width := len(a.extended)
	inputs := make([]byte, (width+len(a.plan.Helpers))*integrity.BlockSize)
	blocks := coding.MatrixOf(inputs, width+len(a.plan.Helpers))

	for row := rows.Start; row < rows.End; row++ {
		clear(inputs[copy(inputs, a.row(row)):])

		for i, chunk := range a.plan.Helpers {
			keys[a.record.serverOf(chunk)].AddPad(blocks[width+i], chunk%a.record.code.PerServer(), row)
		}

		kernel.Apply(coding.MatrixOf(a.row(row), width), blocks)
	}
}

func (a *aggregation) row(row int) []byte {
	size := len(a.extended) * integrity.BlockSize
	return a.result.Bytes[row*size:][:size]
}

// compare returns how the result's sketches differ from what the helpers' imply.
func (a *aggregation) compare(tags *challenge) coding.Matrix {
	rows := make([][]byte, a.request.Rows)
	for row := range rows {
		rows[row] = a.row(row)
	}

	difference := a.extended.Times(tags.sketches.Rows(a.plan.Helpers))
	for i, sketch := range sketchRows(tags.seed, rows) {
		coding.AddScaled(difference[i], sketch, 1)
	}

	return difference
}

// couldCause returns the helpers whose chunks alone can explain a difference: it
// lies in the span of their columns.
func (a *aggregation) couldCause(difference coding.Matrix) ServerSet {
	var servers ServerSet

	for _, server := range a.helpers().Indexes() {
		columns, joined := make(coding.Matrix, len(difference)), make(coding.Matrix, len(difference))

		for i, row := range a.extended {
			for j, chunk := range a.plan.Helpers {
				if a.record.serverOf(chunk) == server {
					columns[i] = append(columns[i], row[j])
				}
			}

			joined[i] = slices.Concat(columns[i], difference[i])
		}

		if joined.Rank() == columns.Rank() {
			servers = servers.With(server)
		}
	}

	return servers
}

// rebuilt copies the new chunks out of the result.
func (a *aggregation) rebuilt() rebuilt {
	b := newRebuilt(a.record, a.plan)
	for row := range a.request.Rows {
		copy(b.source.row(row), a.row(row))
	}

	return b
}
