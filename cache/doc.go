// Package cache is the read cache: windows of segments on disk, and blobs in memory.
// Everything in it is authenticated on every use, and can be deleted at any time.
//
// Its names are exported for the engine alone, and are no API for other programs.
package cache
