// A backend that gets a price for each customer, and reports that the customer bought.
// It prints a JSON line per customer. See docs/backends.md.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"log"
	"math"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc"

	pb "backend/couponry/v1"
)

var (
	engineList     = flag.String("engines", "127.0.0.1:50051", "engine addresses, with commas between")
	controllerList = flag.String("controllers", "127.0.0.1:50052", "controller addresses, with commas between")
	city           = flag.String("city", "mycity", "the city's name")
	featureJSON    = flag.String("features", "{}", "the customers' features, as a JSON object")
	listPrice      = flag.Float64("list-price", 16, "the price to show when there is no offer")
	deadlineMs     = flag.Int("deadline-ms", 500, "the time allowed for an offer, retries included")
	authority      = flag.String("authority", "", "a PEM file to check servers against; turns on TLS")
	certificate    = flag.String("certificate", "", "a PEM client certificate, for mutual TLS")
	privateKey     = flag.String("private-key", "", "its PEM key")
	serverName     = flag.String("server-name", "", "the name to expect in a server's certificate")
)

const reportTimeout = 15 * time.Second

type sale struct {
	Customer    string `json:"customer"`
	PriceMicros int64  `json:"price_micros"`
	Reason      string `json:"reason"`
	Outcome     string `json:"outcome,omitempty"`
}

func main() {
	flag.Parse()
	var features map[string]interface{}
	check(json.Unmarshal([]byte(*featureJSON), &features))
	security := Security{*authority, *certificate, *privateKey, *serverName, os.Getenv("COUPONRY_BACKEND_KEY")}
	engines, err := Dial(strings.Split(*engineList, ","), security)
	check(err)
	defer engines.Close()
	controllers, err := Dial(strings.Split(*controllerList, ","), security)
	check(err)
	defer controllers.Close()

	for _, customer := range flag.Args() {
		sold := sale{customer, int64(math.Round(*listPrice * 1e6)), "FALLBACK", ""}
		if offer, err := allocate(engines, customer, features); err != nil {
			// Checkout goes on at the list price. With no token, there is nothing to report.
			log.Printf("no offer for %s: %v", customer, err)
		} else {
			// A real backend stores the token with the order, and reports from a durable queue.
			outcome, err := report(controllers, "order-"+customer, offer.Token)
			check(err)
			if outcome.Reason != "" {
				log.Printf("the purchase of %s was refused: %s", customer, outcome.Reason)
			}
			sold = sale{customer, offer.PriceMicros, offer.Reason.String(), outcome.Status.String()}
		}
		check(json.NewEncoder(os.Stdout).Encode(sold))
	}
}

func allocate(engines *Replicas, customer string, features map[string]interface{}) (*pb.Offer, error) {
	request := &pb.AllocateRequest{
		City:        *city,
		CustomerId:  customer,
		Numeric:     map[string]float64{},
		Categorical: map[string]string{},
	}
	for name, value := range features {
		switch value := value.(type) { // null stays out, which makes the feature missing
		case float64:
			request.Numeric[name] = value
		case string:
			request.Categorical[name] = value
		}
	}
	var response *pb.AllocateResponse
	timeout := time.Duration(*deadlineMs) * time.Millisecond
	err := engines.Call(timeout, func(ctx context.Context, connection *grpc.ClientConn) (err error) {
		response, err = pb.NewEngineServiceClient(connection).Allocate(ctx, request)
		return err
	})
	return response.GetOffer(), err
}

func report(controllers *Replicas, purchaseID, token string) (*pb.Outcome, error) {
	request := &pb.ReportPurchasesRequest{
		Purchases: []*pb.Purchase{{PurchaseId: purchaseID, OfferToken: token}},
	}
	var response *pb.ReportPurchasesResponse
	err := controllers.Call(reportTimeout, func(ctx context.Context, connection *grpc.ClientConn) (err error) {
		response, err = pb.NewControllerServiceClient(connection).ReportPurchases(ctx, request)
		return err
	})
	if err != nil {
		return nil, err
	}
	return response.Outcomes[0], nil
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
