package archive

// PutOptions change how Put copies. There are none yet.
type PutOptions struct{}

// GetOptions change what Get copies.
type GetOptions struct {
	// At is the point to copy from.
	At Point
}

// RestoreOptions change what Restore copies.
type RestoreOptions struct {
	// At is the point to copy from.
	At Point
}
