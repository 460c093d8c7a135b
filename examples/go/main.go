// Gets a coupon for one customer, and reports that they bought: backend CITY CUSTOMER
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"couponry"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: backend CITY CUSTOMER")
	}
	ctx, city, id := context.Background(), os.Args[1], os.Args[2]
	client, err := couponry.Dial(couponry.Config{
		Engines:     addresses("ENGINES"),
		Controllers: addresses("CONTROLLERS"),
		Fallback:    true,
	})
	check(err)
	defer client.Close()

	basket := int64(16_000_000)
	features := couponry.Features{"visits": 3, "channel": "app"}
	offer, err := client.Allocate(ctx, city, couponry.Customer{ID: id, Features: features, BasketMicros: &basket})
	check(err)
	if offer.Cause != nil {
		log.Print(offer.Cause)
	}
	fmt.Println(offer.Reason, "pays", float64(basket-offer.Terms.DiscountMicros(basket))/1e6)

	// A real backend stores the token with the order, and reports from a durable queue.
	if offer.Token != "" {
		purchase := couponry.Purchase{ID: "order-" + id, OfferToken: offer.Token, BasketMicros: &basket}
		outcomes, err := client.ReportPurchases(ctx, purchase)
		check(err)
		fmt.Println(outcomes[0].Status)
	}
}

func addresses(variable string) []string {
	return strings.FieldsFunc(os.Getenv(variable), func(r rune) bool { return r == ',' })
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
