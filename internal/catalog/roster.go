package catalog

import (
	"bytes"
	"errors"
	"math"
	"math/bits"
	"slices"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// rosterMark stands in a header where a plain one counts its URLs. The first release refuses so many.
const rosterMark = 127

const (
	serversTag = iota + 1
	layoutTag
	quorumTag
	lastTag
	formerKeysTag
	leastKeyTag
	firstEpochTag
)

// MaxNumber is the highest number that a server can get.
const MaxNumber = 9999

// Roster is an archive's servers, and how new segments are spread over them. Copies share
// nothing that is ever changed.
type Roster struct {
	// Extended means that commits carry the roster. Otherwise it follows from the descriptors.
	Extended bool

	// Numbers has each server's lasting number, by index; 0 where there is none.
	Numbers []int
	// Leaving servers get no new shards.
	Leaving segment.ServerSet
	// Last is the highest number that was ever given out.
	Last int

	// Layout is that of new segments. Its Servers is their width.
	Layout Shape
	// Quorum servers must answer for the catalog to be read. One more must take a commit.
	Quorum int

	// FormerKeys is the master keys that rotations have replaced, sealed with the present one.
	FormerKeys []byte
	// LeastKey is the oldest key that a segment should be under.
	LeastKey int
	// FirstEpoch is the one that the last rotation opened.
	FirstEpoch uint64
}

// NewRoster returns the roster of an archive that is founded on so many servers.
func NewRoster(servers int, layout Shape) Roster {
	r := Roster{Extended: servers != layout.Servers, Last: servers, Layout: layout, Quorum: layout.Need}
	for i := range servers {
		r.Numbers = append(r.Numbers, i+1)
	}
	return r
}

// Plain returns the roster of an archive whose commits carry none.
func (s Shape) Plain() Roster { return NewRoster(s.Servers, s) }

// Scouting returns a roster that serves to look for the real one, on the servers whose URL is
// known. urls is by number, from 1.
func Scouting(urls []string, layout Shape) Roster {
	r := Roster{Extended: true, Last: len(urls), Layout: layout, Quorum: 1}
	for i, url := range slices.Backward(urls) {
		if url != "" && len(r.Numbers) < segment.MaxServers {
			r.Numbers = append(r.Numbers, i+1)
		}
	}
	return r
}

// Members returns the indexes that have a server.
func (r Roster) Members() (set segment.ServerSet) {
	for server, number := range r.Numbers {
		if number != 0 {
			set = set.With(server)
		}
	}
	return set
}

// Staying returns the servers that are not leaving.
func (r Roster) Staying() segment.ServerSet { return r.Members() &^ r.Leaving }

// Number returns a server's number, or 0.
func (r Roster) Number(server int) int {
	if server >= len(r.Numbers) {
		return 0
	}
	return r.Numbers[server]
}

// NumbersOf returns the numbers of some servers, in order.
func (r Roster) NumbersOf(servers segment.ServerSet) []int {
	numbers := []int{}
	for _, server := range (servers & r.Members()).Indexes() {
		numbers = append(numbers, r.Numbers[server])
	}
	slices.Sort(numbers)
	return numbers
}

// Find returns the index of the server with a number.
func (r Roster) Find(number int) (server int, found bool) {
	server = slices.Index(r.Numbers, number)
	return server, server >= 0 && number != 0
}

// WithNewcomer gives one more server the next number, and an index that was never used if one is left.
// It is false if the archive cannot have another.
func (r Roster) WithNewcomer() (next Roster, server int, ok bool) {
	if server = r.Last; server >= segment.MaxServers {
		server = bits.TrailingZeros64(uint64(^r.Members()))
	}
	if server >= segment.MaxServers || r.Last >= MaxNumber {
		return r, 0, false
	}

	r.Numbers = append(slices.Clone(r.Numbers), make([]int, max(server+1-len(r.Numbers), 0))...)
	r.Extended, r.Last = true, r.Last+1
	r.Numbers[server] = r.Last
	return r, server, true
}

// Joined returns the roster with some servers of another, whose indexes and numbers it has free.
func (r Roster) Joined(other Roster, servers segment.ServerSet) Roster {
	r.Numbers = append(slices.Clone(r.Numbers), make([]int, max(len(other.Numbers)-len(r.Numbers), 0))...)
	for _, server := range servers.Indexes() {
		r.Numbers[server] = other.Number(server)
	}

	r.Last = max(r.Last, other.Last)
	return r
}

// Without returns the roster without some servers.
func (r Roster) Without(servers segment.ServerSet) Roster {
	r.Numbers, r.Leaving = slices.Clone(r.Numbers), r.Leaving&^servers
	for _, server := range (servers & r.Members()).Indexes() {
		r.Numbers[server] = 0
	}
	return r
}

// Equal reports whether two rosters say the same.
func (r Roster) Equal(other Roster) bool {
	return r.Extended == other.Extended && bytes.Equal(r.encode(nil), other.encode(nil))
}

// ByNumber turns a list by index into one by number, from 1.
func (r Roster) ByNumber(urls []string) []string {
	byNumber := make([]string, r.Last)
	for server, url := range urls {
		if number := r.Number(server); number != 0 {
			byNumber[number-1] = url
		}
	}
	return byNumber
}

func (r Roster) encode(urls []string) []byte {
	var servers, layout wire.Writer
	for _, server := range r.Members().Indexes() {
		url := ""
		if server < len(urls) {
			url = urls[server]
		}

		servers.Uint(uint64(r.Numbers[server]))
		servers.Uint(uint64(server))
		servers.String(url)
		servers.Bool(r.Leaving.Has(server))
	}

	for _, v := range [...]int{int(r.Layout.Code), r.Layout.Servers, r.Layout.Need} {
		layout.Uint(uint64(v))
	}

	fields := wire.Fields{serversTag: servers, layoutTag: layout}
	fields.SetSize(quorumTag, int64(r.Quorum))
	fields.SetSize(lastTag, int64(r.Last))
	fields.SetSize(leastKeyTag, int64(r.LeastKey))
	fields.SetSize(firstEpochTag, int64(r.FirstEpoch))
	if len(r.FormerKeys) > 0 {
		fields[formerKeysTag] = r.FormerKeys
	}
	return fields.Encode()
}

func decodeRoster(data []byte) (r Roster, urls []string, ok bool) {
	fields, err := wire.DecodeFields(data)
	r = Roster{
		Extended: true, Quorum: int(min(fields.Size(quorumTag), segment.MaxServers)), Last: int(min(fields.Size(lastTag), MaxNumber+1)),
		FormerKeys: bytes.Clone(fields[formerKeysTag]), LeastKey: int(min(fields.Size(leastKeyTag), MaxRotations)),
		FirstEpoch: uint64(fields.Size(firstEpochTag)),
	}

	layout := wire.NewReader(fields[layoutTag])
	r.Layout = Shape{Code: coding.Kind(layout.Bounded(math.MaxUint8)), Servers: int(layout.Bounded(MaxServers)), Need: int(layout.Bounded(MaxServers))}

	servers := wire.NewReader(fields[serversTag])
	for servers.More() {
		number, server := int(servers.Bounded(uint64(r.Last))), int(servers.Bounded(segment.MaxServers-1))
		if number == 0 || server < len(r.Numbers) || slices.Contains(r.Numbers, number) {
			return r, nil, false
		}

		gap := server - len(r.Numbers)
		r.Numbers, urls = append(append(r.Numbers, make([]int, gap)...), number), append(append(urls, make([]string, gap)...), servers.Text())
		if servers.Bool() {
			r.Leaving = r.Leaving.With(server)
		}
	}

	possible := r.Last <= MaxNumber && 1 <= r.Quorum && r.Quorum < r.Members().Len() && r.Layout.Validate() == nil
	return r, urls, possible && errors.Join(err, layout.End(), servers.End()) == nil
}

// Validate says in one line what is wrong with an impossible layout.
func (s Shape) Validate() error {
	return coding.Shape{Kind: s.Code, Servers: s.Servers, Need: s.Need}.Validate()
}

// LayoutOf returns a segment's layout.
func LayoutOf(p segment.Params) Shape { return Shape{Code: p.Code, Servers: p.Servers, Need: p.Need} }
