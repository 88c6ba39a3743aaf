package deploy

import (
	"context"
	"fmt"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// testRoles calls every method of both clouds with each party's certificate. The
// calls claim a protocol version that does not exist, so the one role that may
// make a call is told just that, and none is carried out.
func testRoles(t *testing.T, d *deployment, set *bundle.Set) {
	for cloud, service := range map[*node]grpc.ServiceDesc{d.dsp: pb.DSP_ServiceDesc, d.dap: pb.DAP_ServiceDesc} {
		var methods []string
		for _, m := range service.Methods {
			methods = append(methods, m.MethodName)
		}
		for _, s := range service.Streams {
			methods = append(methods, s.StreamName)
		}
		for _, caller := range []*bundle.Bundle{set.Proxy, set.DSP, set.DAP} {
			cfg, err := caller.TLS()
			check(t, err)
			conn, err := grpc.NewClient("passthrough:///"+cloud.addr,
				grpc.WithTransportCredentials(credentials.NewTLS(cfg)), grpc.WithAuthority(role.Role(cloud.party).DNSName()))
			check(t, err)
			for _, method := range methods {
				allowed := role.Proxy
				if method == "Compute" || method == "Fill" {
					allowed = role.DSP
				}
				ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(t.Context(), "pgslrq-protocol", "0"), patience)
				err := conn.Invoke(ctx, fmt.Sprintf("/%s/%s", service.ServiceName, method), &pb.Empty{}, &pb.Empty{})
				cancel()
				if caller.Role == allowed {
					wantError(t, err, "version mismatch")
				} else if status.Code(err) != codes.PermissionDenied {
					t.Errorf("the %s called %s: %v", caller.Role, method, err)
				}
			}
			conn.Close()
		}
	}
}
