package archive

import (
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/engine/setup"
	"github.com/fmsrfs/fmsrfs/internal/home"
)

// InitOptions describe a new archive.
type InitOptions struct {
	// URLs are the servers. Without any, they are four directories in the home.
	URLs []string
	// Need is how many servers give the data back; 0 means all but two, or all
	// but one of fewer than four.
	Need int
	// Code is "fmsr", the default, or "rs".
	Code string
	// Passphrase, if set, recovers the archive just as the key file does.
	Passphrase string
	// Lock, if set, keeps the objects in use undeletable for about that long, on the S3 servers.
	Lock time.Duration
	// Width is how many of the servers each segment goes to; 0 means all. Need is of those.
	Width int
}

// InitResult describes the archive that Init made.
type InitResult struct {
	ID      string   `json:"id"`
	Servers []string `json:"servers"`
	Width   int      `json:"width"`
	Need    int      `json:"need"`
	Code    string   `json:"code"`
	KeyFile string   `json:"key_file"`
	// SharedDisk means that the servers are the default ones, in the home.
	SharedDisk bool `json:"shared_disk"`
	// Warnings name servers that share a disk, a directory with other files, or a place where gc can free nothing.
	Warnings []string `json:"warnings"`
}

// Init creates an archive on empty servers, and its home. When it fails it takes
// back what it wrote.
func Init(ctx context.Context, dir string, o InitOptions) (InitResult, error) {
	h, err := home.At(dir)
	if err != nil {
		return InitResult{}, err
	}

	founded, err := setup.Init(ctx, h, setup.InitOptions(o))
	if err != nil {
		return InitResult{}, err
	}

	return InitResult{
		ID: founded.ID, Servers: founded.Servers, Width: founded.Shape.Servers, Need: founded.Shape.Need, Code: founded.Shape.Code.String(),
		KeyFile: h.Key(), SharedDisk: len(o.URLs) == 0, Warnings: founded.Warnings,
	}, nil
}
