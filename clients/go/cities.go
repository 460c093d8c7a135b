package couponry

import (
	"context"
	"time"

	pb "couponry/couponrypb"
)

// A city is described again this often, and sooner after a sign of a deploy.
const describeEvery, describeSoonest = time.Minute, time.Second

// knownCity is guarded by the client's mutex.
type knownCity struct {
	description   *description
	askedAt       time.Time
	outdated      bool
	modelVersions map[string]bool // those of its offers so far; a new one means a deploy
}

// DescribeCity lists a city's features and menu. Called at start-up, it lets the first offers be
// packed, and gives the first fallbacks their terms.
func (c *Client) DescribeCity(ctx context.Context, name string) (*pb.DescribeCityResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	reply := &pb.DescribeCityResponse{}
	if err := c.engines.call(ctx, "DescribeCity", &pb.DescribeCityRequest{City: name}, reply); err != nil {
		return nil, err
	}
	described := newDescription(reply)
	c.mutex.Lock()
	defer c.mutex.Unlock()
	city := c.city(name)
	city.description, city.askedAt, city.outdated = described, time.Now(), false
	return reply, nil
}

func (c *Client) city(name string) *knownCity {
	if c.cities[name] == nil {
		c.cities[name] = &knownCity{modelVersions: map[string]bool{}}
	}
	return c.cities[name]
}

func (c *Client) described(name string) *description {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if city := c.cities[name]; city != nil {
		return city.description
	}
	return nil
}

// keepUp describes a city that has answered, if that is due. After a failure, names still work.
func (c *Client) keepUp(name string, results []Result, schemaRefused bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	var city *knownCity
	for _, result := range results {
		if result.Err == nil {
			city = c.city(name)
			city.outdated = city.outdated || schemaRefused || !city.modelVersions[result.Offer.ModelVersion]
			city.modelVersions[result.Offer.ModelVersion] = true
		}
	}
	if city == nil {
		return
	}
	if age := time.Since(city.askedAt); age > describeEvery || (city.outdated && age > describeSoonest) {
		city.askedAt = time.Now()
		go c.DescribeCity(context.Background(), name)
	}
}
