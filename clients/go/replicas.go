package couponry

import (
	"context"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// Every backend call is safe to repeat. After one of these codes, another replica may answer.
var unanswered = map[codes.Code]bool{
	codes.Unavailable:      true,
	codes.Canceled:         true,
	codes.DeadlineExceeded: true,
}

// codec stands in for gRPC's own, which in old releases cannot handle current messages.
type codec struct{}

func (codec) Name() string { return "proto" }

func (codec) Marshal(message any) ([]byte, error) {
	return proto.Marshal(message.(proto.Message))
}

func (codec) Unmarshal(data []byte, message any) error {
	return proto.Unmarshal(data, message.(proto.Message))
}

// replicas takes turns over some addresses of one service.
type replicas struct {
	connections  []*grpc.ClientConn
	service, key string
	attempt      time.Duration // a part of the timeout, so that a frozen replica leaves time for another
	turn         atomic.Uint32
}

func dial(service string, addresses []string, attempt time.Duration, config Config) (*replicas, error) {
	transport := grpc.WithInsecure()
	if config.TLS != nil {
		transport = grpc.WithTransportCredentials(credentials.NewTLS(config.TLS))
	}
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = 100*time.Millisecond, time.Second
	r := &replicas{service: "/couponry.v1." + service + "/", key: config.Key, attempt: attempt}
	for _, address := range addresses {
		connection, err := grpc.Dial("dns:///"+address, transport,
			grpc.WithNoProxy(),
			grpc.WithDisableServiceConfig(),
			grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
			grpc.WithDefaultCallOptions(grpc.ForceCodec(codec{})),
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 2 * time.Second}),
			grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 3 * time.Second}),
		)
		if err != nil {
			r.close()
			return nil, err
		}
		r.connections = append(r.connections, connection)
	}
	return r, nil
}

// call retries until ctx ends.
func (r *replicas) call(ctx context.Context, method string, request, reply proto.Message) error {
	if r.key != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+r.key)
	}
	first, count := r.turn.Add(1), uint32(len(r.connections))
	pause := 10 * time.Millisecond
	for tried := uint32(1); ; tried++ {
		attempt, cancel := context.WithTimeout(ctx, r.attempt)
		err := r.connections[(first+tried)%count].Invoke(attempt, r.service+method, request, reply)
		cancel()
		// Retries would feed an overload, so each replica is asked only once.
		anotherMayHaveRoom := status.Code(err) == codes.ResourceExhausted && tried < count
		if !(unanswered[status.Code(err)] || anotherMayHaveRoom) || ctx.Err() != nil {
			return err
		}
		if tried%count == 0 {
			select {
			case <-ctx.Done():
				return err
			case <-time.After(pause):
			}
			if pause < 250*time.Millisecond {
				pause *= 2
			}
		}
	}
}

func (r *replicas) close() {
	for _, connection := range r.connections {
		connection.Close()
	}
}
