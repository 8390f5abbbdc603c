package segment

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var usual = DefaultParams(coding.FMSR, 4, 2)

// A rig is one segment on directories, behind faults and a meter.
type rig struct {
	*Cluster

	t      testing.TB
	random *rand.Rand
	roots  []string
	faults []*faults.Store
	meter  *cloudio.Meter

	data   []byte
	record Record
}

func newServers(t testing.TB, servers int) *rig {
	g := &rig{t: t, random: rand.New(rand.NewPCG(testenv.Seed(t), 0)), meter: new(cloudio.Meter)}

	var stores []cloudio.Store

	for server := range servers {
		g.roots = append(g.roots, t.TempDir())
		g.faults = append(g.faults, faults.Wrap(dir.New(g.roots[server])))
		stores = append(stores, g.meter.Wrap(g.faults[server]))
	}

	g.Cluster = NewCluster(integrity.NewMasterKey().Audit(), stores)

	return g
}

func newRig(t testing.TB, p Params, size int) *rig {
	g := newServers(t, p.Servers)
	g.upload(p, size)

	return g
}

func must(t testing.TB, err error) {
	t.Helper()

	if err != nil {
		t.Fatal(err)
	}
}

func setOf(servers ...int) (set ServerSet) {
	for _, server := range servers {
		set = set.With(server)
	}

	return set
}

func (g *rig) upload(p Params, size int) {
	g.t.Helper()

	var err error

	g.data = testenv.Bytes(g.random.Uint64(), size)
	g.record, err = g.Upload(g.t.Context(), NewID(), p, g.data)
	must(g.t, err)
	g.reloadRecord()
}

// reloadRecord makes every test depend on the record's stored form alone.
func (g *rig) reloadRecord() {
	stored, err := g.record.MarshalBinary()
	must(g.t, err)

	g.record = Record{}
	must(g.t, g.record.UnmarshalBinary(stored))
}

// restart forgets rankings and salvages.
func (g *rig) restart() {
	g.Cluster = NewCluster(g.keyOf(Record{}), g.stores)
}

func (g *rig) path(server int) string {
	return filepath.Join(g.roots[server], g.record.ShardName(server))
}

func (g *rig) shard(server int) []byte {
	shard, err := os.ReadFile(g.path(server))
	must(g.t, err)

	return shard
}

func (g *rig) edit(server int, change func(shard []byte)) {
	shard := g.shard(server)
	change(shard)
	must(g.t, os.WriteFile(g.path(server), shard, 0o600))
}

func (g *rig) editAll(change func(server int, shard []byte)) {
	for server := range g.roots {
		g.edit(server, func(shard []byte) { change(server, shard) })
	}
}

func (g *rig) remove(servers ...int) {
	for _, server := range servers {
		must(g.t, os.Remove(g.path(server)))
	}
}

func (g *rig) destroy(part []byte) {
	copy(part, testenv.Bytes(g.random.Uint64(), len(part)))
}

func (g *rig) flip(part []byte) {
	part[g.random.IntN(len(part))] ^= byte(1 + g.random.IntN(255))
}

// retag changes blocks of a shard and gives them valid tags, as a holder of the
// audit key can. It returns the digest that the shard then has.
func (g *rig) retag(server int, rows Range, change func(chunk int, block []byte)) (digest integrity.Digest) {
	r, key := g.record, g.shardKey(g.record, server)

	g.edit(server, func(shard []byte) {
		for chunk := range r.code.PerServer() {
			for row := rows.Start; row < rows.End; row++ {
				sealed := shard[r.blockOffset(chunk, row):]
				key.Open(sealed, sealed, chunk, row)
				change(server*r.code.PerServer()+chunk, sealed[:integrity.BlockSize])
				key.Seal(sealed, sealed[:integrity.BlockSize], chunk, row)
			}
		}

		digest = r.digest(shard)
	})

	return digest
}

// miscode leaves a shard as if it had been computed wrongly before it was sealed.
func (g *rig) miscode(server int, rows Range) {
	g.record.shards[server].digest = g.retag(server, rows, func(_ int, block []byte) { g.flip(block) })
}

// traffic returns what work downloads, as a share of the segment.
func (g *rig) traffic(work func()) float64 {
	before := g.meter.Usage().BytesRead
	work()

	return float64(g.meter.Usage().BytesRead-before) / float64(len(g.data))
}

func (g *rig) read(offset, size int) Report {
	g.t.Helper()

	buf := make([]byte, size)
	report, err := g.Read(g.t.Context(), g.record, offset, buf)
	must(g.t, err)

	if !bytes.Equal(buf, g.data[offset:][:size]) {
		g.t.Fatalf("%+v: %d bytes at %d of %d are wrong", g.record.Params, size, offset, len(g.data))
	}

	return report
}

func (g *rig) readAll() Report {
	g.t.Helper()
	return g.read(0, len(g.data))
}

func (g *rig) check(token *Token, rows ...Range) Report {
	g.t.Helper()

	report, err := g.Check(g.t.Context(), g.record, rows, token)
	must(g.t, err)

	return report
}

func (g *rig) checkFull() Report {
	g.t.Helper()

	report, err := g.CheckFull(g.t.Context(), g.record)
	must(g.t, err)

	return report
}

func (g *rig) repair(bad ServerSet) (report Report) {
	g.t.Helper()

	var err error

	g.record, report, err = g.Repair(g.t.Context(), g.record, bad)
	must(g.t, err)
	g.reloadRecord()

	return report
}

// expect compares the servers that a report names with those of want.
func (g *rig) expect(got, want Report) {
	g.t.Helper()

	sets := func(r Report) [4]ServerSet { return [...]ServerSet{r.Missing, r.Corrupt, r.Unreachable, r.Lied} }
	if sets(got) != sets(want) {
		g.t.Fatalf("missing, corrupt, unreachable, lied: got %04b, want %04b; causes: %v", sets(got), sets(want), got.Causes)
	}

	for _, server := range (got.failed() | got.Lied).Indexes() {
		if got.Causes[server] == nil {
			g.t.Errorf("server %d is named without a cause", server+1)
		}
	}
}

func (g *rig) expectHealthy() {
	g.t.Helper()
	g.restart()
	g.expect(g.checkFull(), Report{})
	g.expect(g.readAll(), Report{})
}

func firstServers(count int) ServerSet { return 1<<count - 1 }
