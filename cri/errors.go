package cri

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// kindCodes never gives Unimplemented, from which a kubelet concludes that a whole RPC is missing.
var kindCodes = map[errkind.Kind]codes.Code{
	errkind.Invalid:      codes.InvalidArgument,
	errkind.NotFound:     codes.NotFound,
	errkind.Exists:       codes.AlreadyExists,
	errkind.Conflict:     codes.FailedPrecondition,
	errkind.Unsupported:  codes.FailedPrecondition,
	errkind.Unauthorized: codes.Unauthenticated,
	errkind.Unavailable:  codes.Unavailable,
	errkind.Exhausted:    codes.ResourceExhausted,
}

func statusOf(err error) *status.Status {
	// A status that is wrapped came from another server, such as a plugin, and its code is not ours.
	if own, ok := err.(interface{ GRPCStatus() *status.Status }); ok {
		return own.GRPCStatus()
	}
	code := codes.Unknown
	switch kind, hasKind := errors.AsType[errkind.Kind](err); {
	case hasKind:
		code = kindCodes[kind]
	case errors.Is(err, context.DeadlineExceeded):
		code = codes.DeadlineExceeded
	case errors.Is(err, context.Canceled):
		code = codes.Canceled
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		code = codes.ResourceExhausted
	}
	return status.New(code, text(err.Error()))
}

// text makes one line of words from elsewhere, such as the output of a plugin. Protobuf refuses a
// whole message in which one string is not UTF-8.
func text(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(strings.TrimSpace(s), "\uFFFD"), "\n", "; ")
}
