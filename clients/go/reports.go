package couponry

import (
	"context"

	"google.golang.org/protobuf/proto"

	pb "couponry/couponrypb"
)

const reportRows = 1024

// Purchase is a paid order. BasketMicros is all of it before the discount. Give DiscountMicros if
// that was less than the terms give.
type Purchase struct {
	ID, OfferToken               string
	BasketMicros, DiscountMicros *int64
}

// Refund is money given back; with no amount, all that is left of the purchase.
type Refund struct {
	ID, PurchaseID string
	AmountMicros   *int64
}

// ReportPurchases returns an outcome for each. After an error, send them all again.
func (c *Client) ReportPurchases(ctx context.Context, purchases ...Purchase) ([]Outcome, error) {
	var outcomes []Outcome
	for start := 0; start < len(purchases); start += reportRows {
		request := &pb.ReportPurchasesRequest{}
		for row := start; row < len(purchases) && row < start+reportRows; row++ {
			p := purchases[row]
			request.Purchases = append(request.Purchases, &pb.Purchase{
				PurchaseId: p.ID, OfferToken: p.OfferToken, BasketMicros: p.BasketMicros, DiscountMicros: p.DiscountMicros,
			})
		}
		more, err := c.report(ctx, "ReportPurchases", request, &pb.ReportPurchasesResponse{})
		if err != nil {
			return nil, err
		}
		outcomes = append(outcomes, more...)
	}
	return outcomes, nil
}

// ReportRefund is safe to repeat after an error.
func (c *Client) ReportRefund(ctx context.Context, refund Refund) (Outcome, error) {
	request := &pb.ReportRefundsRequest{Refunds: []*pb.Refund{
		{RefundId: refund.ID, PurchaseId: refund.PurchaseID, AmountMicros: refund.AmountMicros},
	}}
	outcomes, err := c.report(ctx, "ReportRefunds", request, &pb.ReportRefundsResponse{})
	if err != nil {
		return Outcome{}, err
	}
	return outcomes[0], nil
}

type reportReply interface {
	proto.Message
	GetOutcomes() []*pb.Outcome
}

func (c *Client) report(ctx context.Context, method string, request proto.Message, reply reportReply) ([]Outcome, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.ReportTimeout)
	defer cancel()
	err := c.controllers.call(ctx, method, request, reply)
	var outcomes []Outcome
	for _, outcome := range reply.GetOutcomes() {
		status := word(pb.OutcomeStatus_name[int32(outcome.Status)], "OUTCOME_STATUS_")
		outcomes = append(outcomes, Outcome{status, outcome.Reason})
	}
	return outcomes, err
}
