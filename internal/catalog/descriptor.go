package catalog

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
)

const (
	// DescriptorName is the object that makes a place a server of an archive.
	DescriptorName = "fmsrfs-archive"
	// MaxServers is the most servers that a plain archive can have, and the greatest width.
	MaxServers = coding.MaxServers

	formatVersion     = 1
	maxDescriptorSize = 4 << 10

	versionFormat    = "fmsrfs format %d\nfeatures %s\n"
	descriptorFormat = "archive %s\nserver %d of %d\nneed %d\ncode %s\n"
	rosterFormat     = "archive %s\nserver %d\nfounded with width %d, need %d and code %s\n"
	keyFormat        = "key %d "
	signatureLabel   = "signature "
	noFeatures       = "none"
	// allFeatures is what an upgraded archive may use. There is one step, so that there are no mixtures.
	allFeatures = "snapshots,roster,rotation"
)

var (
	// ErrUnsupported reports an archive that only a newer fmsrfs can open.
	ErrUnsupported = errors.New("unsupported archive")
	// ErrOtherArchive reports a descriptor that belongs to another key.
	ErrOtherArchive = errors.New("holds another archive")
)

// Shape is a layout: any Need of a segment's Servers give it back.
type Shape struct {
	Code          coding.Kind
	Servers, Need int
}

// Descriptor says which server of which archive a place is. It is text, so that
// whoever finds the place can tell what it holds.
type Descriptor struct {
	Shape   // as the archive was founded
	Archive string
	Server  int // its number
	Edition
}

// Edition is what can change in a descriptor. It only ever rises.
type Edition struct {
	// Upgraded means that the archive may use more than plain format 1.
	Upgraded bool
	// Rostered means that it has a roster, and Key counts its rotations.
	Rostered bool
	Key      int
}

func (d Descriptor) text() []byte {
	features := noFeatures
	if d.Upgraded {
		features = allFeatures
	}

	text := fmt.Appendf(nil, versionFormat, formatVersion, features)
	if d.Rostered {
		return fmt.Appendf(text, rosterFormat+keyFormat, d.Archive, d.Server, d.Servers, d.Need, d.Code, d.Key)
	}
	return fmt.Appendf(text, descriptorFormat, d.Archive, d.Server, d.Servers, d.Need, d.Code)
}

// SealDescriptor signs a descriptor, with this archive's id. The bytes are always the same,
// so repairing a damaged one never replaces an object by different content.
//
// The first key signs last, so that whoever has any of the keys can tell that there is a later one.
func (k Keys) SealDescriptor(d Descriptor) (Object, error) {
	if !k.IsOwner() {
		return Object{}, errNotOwner
	}

	d.Archive, d.Key = k.ArchiveID(), k.Rotations()
	text := d.text()
	if d.Rostered {
		text = fmt.Appendf(text, "%x\n", k.sign(DescriptorName, text))
	}
	return Object{Name: DescriptorName, Data: fmt.Appendf(text, "%s%x\n", signatureLabel, k.first().sign(DescriptorName, text))}, nil
}

// signsText reports whether a signature in hexadecimal is that of a descriptor's text.
func (k Keys) signsText(text []byte, signature string) bool {
	raw, _ := hex.DecodeString(strings.TrimSuffix(signature, "\n")) // a bad one fails below
	return fmt.Sprintf("%x\n", raw) == signature && isSigned(k.Verifier, signedMessage(DescriptorName, text), raw)
}

// signsLastLine reports whether a text ends in a signature of all before it.
func (k Keys) signsLastLine(text []byte) bool {
	start := bytes.LastIndexByte(text, ' ') + 1
	return k.signsText(text[:start], string(text[start:]))
}

// FetchDescriptor reads a server's descriptor without judging it.
func FetchDescriptor(ctx context.Context, store cloudio.Store) (Object, error) {
	return fetch(ctx, store, DescriptorName, maxDescriptorSize)
}

// OpenDescriptor authenticates and parses a descriptor. One from before a rotation still says
// which server a place is, since some servers replace nothing.
func (k Keys) OpenDescriptor(o Object) (Descriptor, error) {
	d, parseErr := PeekDescriptor(o)

	text, signature, _ := bytes.Cut(o.Data, []byte(signatureLabel))
	authentic := k.first().signsText(text, string(signature))
	if mustBeOurs := parseErr != nil || d.Key == k.Rotations(); authentic && k.Rotations() > 0 && mustBeOurs {
		authentic = k.signsLastLine(text)
	}

	switch {
	case authentic && errors.Is(parseErr, cloudio.ErrCorrupt):
		// As damage it would be written to, and replaced by this version's.
		return d, fmt.Errorf("%w: a newer fmsrfs wrote its descriptor (%.200q); upgrade fmsrfs", ErrUnsupported, text)
	case authentic && d.Key > k.Rotations():
		return d, ErrKeyReplaced
	case authentic:
		return d, parseErr
	case parseErr == nil && !resembles(d.Archive, k.ArchiveID()):
		return d, fmt.Errorf("%w (%s)", ErrOtherArchive, d.Archive)
	default:
		return d, fmt.Errorf("%s: %w: bad signature", DescriptorName, cloudio.ErrCorrupt)
	}
}

// resembles tells an ID with some damaged digits from another archive's.
func resembles(id, want string) bool {
	same := 0
	for i := range min(len(id), len(want)) {
		if id[i] == want[i] {
			same++
		}
	}
	return same > len(want)/2
}

// PeekDescriptor parses a descriptor before the key is known. Nothing that it
// returns is authentic.
func PeekDescriptor(o Object) (Descriptor, error) {
	var (
		d              Descriptor
		version        int
		features, code string
	)
	malformed := fmt.Errorf("%s: %w: not a descriptor", DescriptorName, cloudio.ErrCorrupt)
	text := bytes.NewReader(o.Data)

	if _, err := fmt.Fscanf(text, versionFormat, &version, &features); version > formatVersion {
		return d, fmt.Errorf("%w: format %d, and this fmsrfs knows format %d; upgrade fmsrfs", ErrUnsupported, version, formatVersion)
	} else if err != nil {
		return d, malformed
	}
	if d.Upgraded = features == allFeatures; features != noFeatures && !d.Upgraded {
		return d, fmt.Errorf("%w: unknown feature %q; upgrade fmsrfs", ErrUnsupported, features)
	}

	var err error
	if d.Rostered = d.Upgraded && bytes.Contains(o.Data, []byte("\nfounded ")); d.Rostered {
		_, err = fmt.Fscanf(text, rosterFormat+keyFormat, &d.Archive, &d.Server, &d.Servers, &d.Need, &code, &d.Key)
	} else {
		_, err = fmt.Fscanf(text, descriptorFormat, &d.Archive, &d.Server, &d.Servers, &d.Need, &code)
	}
	if err == nil {
		d.Code, err = coding.ParseKind(code)
	}
	if err != nil || !d.possible() || !bytes.HasPrefix(o.Data, d.text()) {
		return Descriptor{}, malformed
	}
	return d, nil
}

func (d Descriptor) possible() bool {
	_, err := hex.DecodeString(d.Archive)
	last := d.Servers
	if d.Rostered {
		last = MaxNumber
	}
	return err == nil && 1 <= d.Need && d.Need < d.Servers && d.Servers <= MaxServers && 1 <= d.Server && d.Server <= last && d.Key >= 0
}

// Signed reports whether an object of the catalog, or a descriptor, is this archive's and intact.
func (k Keys) Signed(o Object) bool {
	if o.Name == DescriptorName {
		_, err := k.OpenDescriptor(o)
		return err == nil || errors.Is(err, ErrUnsupported)
	}

	_, err := k.verify(o)
	return err == nil
}
