package segment

import (
	"bytes"
	"errors"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// tokenRows is how many rows a token covers. It keeps the default tokens at a
// few percent of an upload's computation.
const tokenRows = 20

var errMalformedTokens = errors.New("malformed tokens")

// Token is the precomputed answer to one challenge, after Wang et al., "Toward
// Secure and Dependable Storage Services in Cloud Computing". It names any
// number of wrong servers, and must be used only once. It is kept on the native
// chunks, so that repairs leave it valid.
type Token struct {
	seed integrity.Seed
	// natives has the sketch of each native chunk.
	natives coding.Matrix
}

// NewTokens makes p.Tokens fresh tokens for a segment.
func NewTokens(p Params, data []byte) []Token {
	var tokens []Token

	natives := newTable(data, p.shape().Natives())

	for range p.Tokens {
		token := Token{seed: integrity.NewSeed()}

		var rows [][]byte
		for _, row := range token.rows(p.dataRows(len(data))) {
			rows = append(rows, natives.row(row))
		}

		token.natives = sketchRows(token.seed, rows)
		tokens = append(tokens, token)
	}

	return tokens
}

// rows returns the rows that the token covers, in order.
func (t Token) rows(dataRows int) []int {
	return t.seed.Rows(tokenRows, dataRows)
}

// sketchRows returns the sketch of each chunk of some rows.
func sketchRows(seed integrity.Seed, rows [][]byte) coding.Matrix {
	sketcher := integrity.NewSketcher(seed, len(rows))
	sketches := make(coding.Matrix, len(rows[0])/integrity.BlockSize)
	blocks := make([][]byte, len(rows))

	for chunk := range sketches {
		for i, row := range rows {
			blocks[i] = blockOf(row, chunk)
		}

		sketches[chunk] = sketcher.Sum(blocks)
	}

	return sketches
}

// MarshalTokens encodes any number of tokens. None take no bytes.
func MarshalTokens(tokens []Token) []byte {
	var b []byte

	for _, token := range tokens {
		b = append(b, byte(len(token.natives)))
		b = append(b, token.seed[:]...)
		b = append(b, token.natives.Bytes()...)
	}

	return b
}

// UnmarshalTokens is the inverse of MarshalTokens. It keeps no part of data.
func UnmarshalTokens(data []byte) ([]Token, error) {
	var tokens []Token

	for in := bytes.NewBuffer(data); in.Len() > 0; {
		var token Token

		natives := int(in.Next(1)[0])
		if natives == 0 || in.Len() < len(token.seed)+natives*integrity.SketchSize {
			return nil, errMalformedTokens
		}

		token.seed = integrity.Seed(in.Next(len(token.seed)))
		token.natives = coding.MatrixOf(bytes.Clone(in.Next(natives*integrity.SketchSize)), natives)
		tokens = append(tokens, token)
	}

	return tokens, nil
}
