// Package couponry is the client for backends. Make one Client at start-up and share it among
// goroutines. Money is in micros, millionths of the currency's unit. Errors are gRPC statuses.
package couponry

import (
	"context"
	"crypto/tls"
	"errors"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "couponry/couponrypb"
)

const batchRows, batchBytes = 256, 2 << 20

// Config's zero value reaches a local `couponry serve`.
type Config struct {
	// Engines and Controllers are addresses. A name that resolves to several is balanced over all.
	Engines, Controllers []string
	// TLS is nil for plain text. Key is the backend key, if the servers have keys.
	TLS *tls.Config
	Key string
	// Timeout (2 s) and ReportTimeout (15 s) bound each gRPC call with its retries; so does a context.
	Timeout, ReportTimeout time.Duration
	// Fallback gives a customer the baseline, in place of an error, when no engine answers.
	Fallback bool
}

// Customer is one arrival. Only ID is always needed.
type Customer struct {
	ID       string
	Features Features
	// BasketMicros is the order before any discount; see Micros.
	BasketMicros *int64
	// OfferToken is that of the customer's last offer, which is shown again until it expires.
	OfferToken string
	// EligibleCoupons and EligiblePricesMicros are all that the customer may get. Empty means any.
	EligibleCoupons      []string
	EligiblePricesMicros []int64
}

// Result is the answer for one customer of a batch.
type Result struct {
	Offer Offer
	Err   error
}

// Micros fills an optional amount.
func Micros(micros int64) *int64 { return &micros }

// Client takes turns over its addresses, and retries each call until its timeout.
type Client struct {
	config               Config
	engines, controllers *replicas
	mutex                sync.Mutex
	cities               map[string]*knownCity
}

// Dial does not wait for a server.
func Dial(config Config) (*Client, error) {
	if len(config.Engines) == 0 {
		config.Engines = []string{"127.0.0.1:50051"}
	}
	if len(config.Controllers) == 0 {
		config.Controllers = []string{"127.0.0.1:50052"}
	}
	if config.Timeout == 0 {
		config.Timeout = 2 * time.Second
	}
	if config.ReportTimeout == 0 {
		config.ReportTimeout = 15 * time.Second
	}
	if config.Timeout < time.Millisecond || config.ReportTimeout < time.Millisecond {
		return nil, status.Error(codes.InvalidArgument, "a timeout is at least a millisecond, as in 200 * time.Millisecond")
	}
	config.Key = strings.TrimSpace(config.Key)
	engines, err := dial("EngineService", config.Engines, config.Timeout/2, config)
	if err != nil {
		return nil, err
	}
	controllers, err := dial("ControllerService", config.Controllers, config.ReportTimeout/3, config)
	if err != nil {
		engines.close()
		return nil, err
	}
	return &Client{config: config, engines: engines, controllers: controllers, cities: map[string]*knownCity{}}, nil
}

// Close ends the connections.
func (c *Client) Close() {
	c.engines.close()
	c.controllers.close()
}

// Allocate gets an offer.
func (c *Client) Allocate(ctx context.Context, city string, customer Customer) (Offer, error) {
	results, err := c.AllocateBatch(ctx, city, []Customer{customer})
	if err != nil {
		return Offer{}, err
	}
	return results[0].Offer, results[0].Err
}

// AllocateBatch gets an offer, or the cause of its refusal, for each of any number of customers.
// It fails whole only for a feature of a type that cannot be sent.
func (c *Client) AllocateBatch(ctx context.Context, city string, customers []Customer) ([]Result, error) {
	if len(customers) > batchRows && c.described(city) == nil {
		c.DescribeCity(ctx, city) // after a failure, names still work
	}
	described, requests := c.described(city), make([]*pb.AllocateRequest, len(customers))
	for row, customer := range customers {
		var err error
		if requests[row], err = newRequest(city, customer, described); err != nil {
			return nil, err
		}
	}
	results := c.send(ctx, requests)

	// The schema may be unknown to this engine. If not, the error by name is the one to give.
	var refused []int
	var byName []*pb.AllocateRequest
	for row, result := range results {
		if described != nil && status.Code(result.Err) == codes.InvalidArgument {
			request, _ := newRequest(city, customers[row], nil)
			refused, byName = append(refused, row), append(byName, request)
		}
	}
	mended := false
	for n, result := range c.send(ctx, byName) {
		results[refused[n]], mended = result, mended || result.Err == nil
	}
	c.keepUp(city, results, mended)

	for row, result := range results {
		if c.config.Fallback && ourFault(result.Err) && !errors.Is(ctx.Err(), context.Canceled) {
			var message *pb.DescribeCityResponse
			if described != nil {
				message = described.message
			}
			results[row] = Result{Offer: baseline(message, requests[row], result.Err)}
		}
	}
	return results, nil
}

func ourFault(err error) bool {
	code := status.Code(err)
	return unanswered[code] || code == codes.ResourceExhausted || code == codes.Internal || code == codes.Unknown
}

// send makes as many calls as the requests need. Once one fails, so do the rows that are left.
func (c *Client) send(ctx context.Context, requests []*pb.AllocateRequest) []Result {
	results := make([]Result, 0, len(requests))
	for len(results) < len(requests) {
		left, rows := requests[len(results):], 1
		for size := proto.Size(left[0]); rows < len(left) && rows < batchRows; rows++ {
			if size += proto.Size(left[rows]); size > batchBytes {
				break
			}
		}
		answers, err := c.sendOnce(ctx, left[:rows])
		results = append(results, answers...)
		for err != nil && len(results) < len(requests) {
			results = append(results, Result{Err: err})
		}
	}
	return results
}

func (c *Client) sendOnce(ctx context.Context, requests []*pb.AllocateRequest) ([]Result, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	if len(requests) == 1 {
		reply := &pb.AllocateResponse{}
		if err := c.engines.call(ctx, "Allocate", requests[0], reply); err != nil {
			return nil, err
		}
		return []Result{{Offer: offerFrom(reply.Offer, requests[0])}}, nil
	}
	reply := &pb.AllocateBatchResponse{}
	if err := c.engines.call(ctx, "AllocateBatch", &pb.AllocateBatchRequest{Requests: requests}, reply); err != nil {
		return nil, err
	}
	if len(reply.Results) != len(requests) {
		return nil, status.Errorf(codes.Internal, "%d answers for %d customers", len(reply.Results), len(requests))
	}
	results := make([]Result, len(requests))
	for row, result := range reply.Results {
		if refusal := result.GetError(); refusal != nil {
			results[row].Err = status.Error(codes.Code(refusal.Code), refusal.Message)
		} else {
			results[row].Offer = offerFrom(result.GetOffer(), requests[row])
		}
	}
	return results, nil
}
