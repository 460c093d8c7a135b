package couponry

import (
	"encoding/json"
	"math"
	"reflect"
	"strconv"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "couponry/couponrypb"
)

const maxExact = 1<<53 - 1 // past it, a float64 stands for several whole numbers

// Features describe a customer by name. A value is a number, a bool, a string or a pointer to one,
// and nil is missing. Decode JSON with UseNumber, so that long ids keep their digits.
type Features map[string]any

// description is a city as it was last described. Only what is certain is packed: a number, or a
// category spelt as in the vocabulary. The rest goes beside the packed values by name, so the
// answer is the same as by name even after a deploy.
type description struct {
	message *pb.DescribeCityResponse
	places  map[string]int
	codes   []map[string]int // nil for a numeric feature
}

func newDescription(message *pb.DescribeCityResponse) *description {
	d := &description{message, map[string]int{}, make([]map[string]int, len(message.Features))}
	for place, feature := range message.Features {
		d.places[feature.Name] = place
		if feature.Kind == pb.FeatureKind_FEATURE_KIND_CATEGORICAL {
			d.codes[place] = make(map[string]int, len(feature.Vocabulary))
			for code, text := range feature.Vocabulary {
				d.codes[place][text] = code
			}
		}
	}
	return d
}

// pack reports whether it could put the value, a float64 or a string, into values.
func (d *description) pack(values []float32, name string, value any) bool {
	place, known := d.places[name]
	if !known {
		return false
	}
	if number, ok := value.(float64); ok && d.codes[place] == nil {
		values[place] = float32(number)
		return true
	}
	text, isText := value.(string)
	code, found := d.codes[place][text]
	if isText && found {
		values[place] = float32(code)
	}
	return isText && found
}

// newRequest gives every feature by name if d is nil.
func newRequest(city string, customer Customer, d *description) (*pb.AllocateRequest, error) {
	request := &pb.AllocateRequest{
		City:                 city,
		CustomerId:           customer.ID,
		BasketMicros:         customer.BasketMicros,
		OfferToken:           customer.OfferToken,
		EligibleCoupons:      customer.EligibleCoupons,
		EligiblePricesMicros: customer.EligiblePricesMicros,
		Numeric:              map[string]float64{},
		Categorical:          map[string]string{},
	}
	if d != nil {
		request.SchemaId, request.Values = d.message.SchemaId, make([]float32, len(d.codes))
		for place := range request.Values {
			request.Values[place] = float32(math.NaN())
		}
	}
	for name, given := range customer.Features {
		value, ok := plain(given)
		if !ok {
			return nil, status.Errorf(codes.InvalidArgument,
				"feature %q must be a number, a bool, a string or nil, not %T", name, given)
		}
		if d != nil && d.pack(request.Values, name, value) {
			continue
		}
		switch value := value.(type) {
		case float64:
			request.Numeric[name] = value
		case string:
			request.Categorical[name] = value
		}
	}
	return request, nil
}

// plain turns a feature's value into nil, a float64 or a string.
func plain(given any) (any, bool) {
	switch value := given.(type) {
	case nil, float64, string:
		return given, true
	case json.Number:
		number, err := value.Float64()
		if math.Abs(number) > maxExact && !strings.ContainsAny(value.String(), ".eE") {
			return value.String(), true // a float64 would round it into another id
		}
		return number, err == nil
	}
	switch value := reflect.ValueOf(given); {
	case value.Kind() == reflect.Pointer && value.IsNil():
		return nil, true
	case value.Kind() == reflect.Pointer:
		return plain(value.Elem().Interface())
	case value.Kind() == reflect.String:
		return value.String(), true
	case value.Kind() == reflect.Bool && value.Bool():
		return 1.0, true
	case value.Kind() == reflect.Bool:
		return 0.0, true
	case value.CanFloat():
		return value.Float(), true
	case value.CanInt():
		return plain(json.Number(strconv.FormatInt(value.Int(), 10)))
	case value.CanUint():
		return plain(json.Number(strconv.FormatUint(value.Uint(), 10)))
	}
	return nil, false
}
