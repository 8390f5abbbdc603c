// Package acl reads and edits POSIX access control lists, in the form that Linux gives them
// as extended attributes. It enforces nothing.
package acl

import (
	"encoding/binary"
	"slices"
)

// The names of the extended attributes.
const (
	Access  = "system.posix_acl_access"
	Default = "system.posix_acl_default"
)

const (
	version    = 2
	headerSize = 4
	entrySize  = 8 // tag (2), permissions (2), id (4)

	ownerTag = 0x01
	groupTag = 0x04
	maskTag  = 0x10
	otherTag = 0x20
)

// modeEntries returns where the permissions lie that a mode shows: the others', the mask's or
// else the group's, and the owner's.
func modeEntries(list []byte) (offsets [3]int, ok bool) {
	if len(list) < headerSize || (len(list)-headerSize)%entrySize != 0 || binary.LittleEndian.Uint32(list) != version {
		return offsets, false
	}

	// The mask comes after the group.
	for at := headerSize; at < len(list); at += entrySize {
		switch binary.LittleEndian.Uint16(list[at:]) {
		case otherTag:
			offsets[0] = at + 2
		case groupTag, maskTag:
			offsets[1] = at + 2
		case ownerTag:
			offsets[2] = at + 2
		}
	}
	return offsets, !slices.Contains(offsets[:], 0)
}

// Mode returns the permission bits that go with a list. It is false for what is no list.
func Mode(list []byte) (mode uint32, ok bool) {
	offsets, ok := modeEntries(list)
	for i := 0; ok && i < len(offsets); i++ {
		mode |= uint32(list[offsets[i]]&7) << (3 * i)
	}
	return mode, ok
}

// WithMode returns a list as chmod leaves it.
func WithMode(list []byte, mode uint32) []byte {
	offsets, ok := modeEntries(list)
	if !ok {
		return list
	}

	list = slices.Clone(list)
	for i, at := range offsets {
		list[at] = byte(mode >> (3 * i) & 7)
	}
	return list
}

// IsPlain reports whether a list says no more than a mode can.
func IsPlain(list []byte) bool { return len(list) == headerSize+3*entrySize }
