package cloudio

import "context"

type progressKey struct{}

// WithProgress returns a context whose calls tell moved of bytes as they travel, where the
// backend can see that. It is for showing progress: the sum is no exact count.
func WithProgress(ctx context.Context, moved func(bytes int)) context.Context {
	return context.WithValue(ctx, progressKey{}, moved)
}

// ReportProgress is how a backend calls the function of WithProgress.
func ReportProgress(ctx context.Context, bytes int) {
	if moved, ok := ctx.Value(progressKey{}).(func(int)); ok && bytes > 0 {
		moved(bytes)
	}
}
