package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// Every backend call is safe to repeat. After one of these codes, another replica may answer.
var retried = map[codes.Code]bool{
	codes.Unavailable:       true,
	codes.Canceled:          true,
	codes.DeadlineExceeded:  true,
	codes.ResourceExhausted: true,
}

// Security says how to check the server and prove the caller. The zero value is plain text.
type Security struct {
	Authority, Certificate, PrivateKey string // PEM files
	ServerName, Key                    string
}

func (s Security) transport() (grpc.DialOption, error) {
	if s.Authority == "" {
		return grpc.WithInsecure(), nil
	}
	pem, err := os.ReadFile(s.Authority)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: s.ServerName}
	if !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", s.Authority)
	}
	if s.Certificate != "" {
		pair, err := tls.LoadX509KeyPair(s.Certificate, s.PrivateKey)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return grpc.WithTransportCredentials(credentials.NewTLS(config)), nil
}

// Replicas takes turns over some addresses. Make one at start-up and share it among goroutines.
type Replicas struct {
	connections []*grpc.ClientConn
	key         string
	turn        uint32
}

// Dial does not wait for a server. A name that resolves to several is balanced over them all.
func Dial(addresses []string, security Security) (*Replicas, error) {
	transport, err := security.transport()
	if err != nil {
		return nil, err
	}
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = 100*time.Millisecond, time.Second
	replicas := &Replicas{key: security.Key}
	for _, address := range addresses {
		connection, err := grpc.Dial("dns:///"+address, transport,
			grpc.WithNoProxy(),
			grpc.WithDisableServiceConfig(),
			grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 2 * time.Second}),
			grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 3 * time.Second}),
		)
		if err != nil {
			replicas.Close()
			return nil, err
		}
		replicas.connections = append(replicas.connections, connection)
	}
	return replicas, nil
}

// Call retries until the timeout. An attempt gets half of it, so a frozen replica leaves time
// for another.
func (r *Replicas) Call(timeout time.Duration, send func(context.Context, *grpc.ClientConn) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if r.key != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+r.key)
	}
	first, count := atomic.AddUint32(&r.turn, 1), uint32(len(r.connections))
	pause := 10 * time.Millisecond
	for attempt := uint32(0); ; attempt++ {
		attemptCtx, cancelAttempt := context.WithTimeout(ctx, timeout/2)
		err := send(attemptCtx, r.connections[(first+attempt)%count])
		cancelAttempt()
		if !retried[status.Code(err)] || ctx.Err() != nil {
			return err
		}
		if (attempt+1)%count == 0 {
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

// Close ends the connections.
func (r *Replicas) Close() {
	for _, connection := range r.connections {
		connection.Close()
	}
}
