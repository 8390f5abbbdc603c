package dial

import (
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
)

// scheme is one kind of server.
type scheme struct {
	// form shows how its URLs are written, for messages.
	form string

	// params are the parameters it takes besides env.
	params []string

	// takesUser says whether USER@ may precede the host.
	takesUser bool

	// normalize, if set, checks a parsed URL and respells it in the normal form.
	normalize func(*place) error

	// account, if set, tells apart places whose host and path are the same.
	account func(place) string

	// open must not touch the network. Its error, such as for credentials that
	// are lacking, is reported each time that the server is used.
	open func(place, variables) (cloudio.Store, error)
}

const (
	fileScheme   = "file"
	rcloneScheme = "rclone"
)

// schemes has every kind of server by name. The file of each adds its own entry
// in an init function.
var schemes = map[string]scheme{
	fileScheme: {
		form: "/PATH",
		open: func(p place, _ variables) (cloudio.Store, error) { return dir.New(p.path), nil },
	},
}
