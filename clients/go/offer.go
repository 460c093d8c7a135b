package couponry

import (
	"math"
	"math/bits"
	"strings"
	"time"

	pb "couponry/couponrypb"
)

// ReasonFallback marks an offer that no engine made. It has no token, and its sale is not reported.
const ReasonFallback = "fallback"

// Offer is a coupon for one customer.
type Offer struct {
	Token string
	// Terms has no name only for a fallback in a city that the client has never reached.
	Terms Coupon
	// Priced says that the list price or the basket is known. PriceMicros is then what the coupon
	// leaves of it, and CouponMicros what it takes off.
	Priced                    bool
	PriceMicros, CouponMicros int64
	// Reason is allocated, shadow, paused, cap_reached, stale, unplanned, outside_campaign or fallback.
	Reason string
	// Cause is, for a fallback, the error that it stands in for.
	Cause              error
	ExpiresAt          time.Time
	ShownAgain         bool
	Arm, ModelVersion  string
	Lambda, Conversion float64
}

// Coupon is what to show and apply. A term of 0 is absent.
type Coupon struct {
	Name                                                                string
	PercentOff                                                          float64
	AmountOffMicros, MaxDiscountMicros, MinBasketMicros, SendCostMicros int64
	AppliesTo                                                           string
}

// DiscountMicros is what the terms take off a basket, as the controller will work it out.
func (c Coupon) DiscountMicros(basketMicros int64) int64 {
	if basketMicros <= 0 || basketMicros < c.MinBasketMicros {
		return 0
	}
	high, low := bits.Mul64(uint64(basketMicros), uint64(math.RoundToEven(c.PercentOff*1e6)))
	share, _ := bits.Div64(high, low, 100e6)
	discount := int64(share) + c.AmountOffMicros
	if c.MaxDiscountMicros > 0 && discount > c.MaxDiscountMicros {
		discount = c.MaxDiscountMicros
	}
	if discount > basketMicros {
		return basketMicros
	}
	return discount
}

// Outcome is what became of a purchase or a refund. Never send one again unchanged.
type Outcome struct {
	// Status is recorded, duplicate, refused or, for a refund that came before its purchase, waiting.
	Status string
	Reason string
}

func couponFrom(terms *pb.Coupon) Coupon {
	return Coupon{
		terms.GetName(), terms.GetPercentOff(), terms.GetAmountOffMicros(), terms.GetMaxDiscountMicros(),
		terms.GetMinBasketMicros(), terms.GetSendCostMicros(), terms.GetAppliesTo(),
	}
}

func offerFrom(offer *pb.Offer, request *pb.AllocateRequest) Offer {
	return Offer{
		Token:        offer.GetToken(),
		Terms:        couponFrom(offer.GetTerms()),
		Priced:       offer.GetPriceMicros()+offer.GetCouponMicros() > 0 || request.BasketMicros != nil,
		PriceMicros:  offer.GetPriceMicros(),
		CouponMicros: offer.GetCouponMicros(),
		Reason:       word(pb.Reason_name[int32(offer.GetReason())], "REASON_"),
		ExpiresAt:    time.UnixMilli(offer.GetExpiresAtMs()),
		ShownAgain:   offer.GetShownAgain(),
		Arm:          offer.GetArm(),
		ModelVersion: offer.GetModelVersion(),
		Lambda:       offer.GetLambdaValue(),
		Conversion:   float64(offer.GetConversion()),
	}
}

// baseline is what an engine gives when coupons stop. The city is nil if it was never described.
func baseline(city *pb.DescribeCityResponse, request *pb.AllocateRequest, cause error) Offer {
	offer := Offer{Reason: ReasonFallback, Cause: cause, ExpiresAt: time.Now(), Priced: request.BasketMicros != nil}
	basket, coupons, ladder := request.GetBasketMicros(), city.GetMenu().GetCoupons(), city.GetLadderMicros()
	if len(coupons) > 0 {
		place := 0
		if len(ladder) > 0 {
			place = len(ladder) - 1
		}
		for rung, price := range ladder {
			if allows(request.EligibleCoupons, coupons[rung].Name) && allows(request.EligiblePricesMicros, price) {
				place = rung
			}
		}
		offer.Terms = couponFrom(coupons[place])
	}
	if listPrice := city.GetMenu().GetListPriceMicros(); listPrice > 0 {
		basket, offer.Priced = listPrice, true
	}
	offer.CouponMicros = offer.Terms.DiscountMicros(basket)
	offer.PriceMicros = basket - offer.CouponMicros
	return offer
}

func allows[T comparable](limit []T, wanted T) bool {
	for _, each := range limit {
		if each == wanted {
			return true
		}
	}
	return len(limit) == 0
}

// word is "paused" for REASON_PAUSED, and "unspecified" for a value that a later release added.
func word(name, prefix string) string {
	if name == "" {
		return "unspecified"
	}
	return strings.ToLower(strings.TrimPrefix(name, prefix))
}
