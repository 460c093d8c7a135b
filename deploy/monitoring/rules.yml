# Each alert has an entry of the same name in docs/runbook.md.
groups:
  - name: couponry-counts
    rules:
      # These counters first appear with a value above zero, which increase() does not count.
      # A series that is new in the last 10 minutes therefore counts in full.
      - record: city_reason:couponry_engine_offers:increase10m
        expr: |
          sum by (city, reason) (
            (couponry_engine_offers_total unless last_over_time(couponry_engine_offers_total[1h] offset 10m))
            or increase(couponry_engine_offers_total[10m])
          )
      - record: city_feature:couponry_engine_missing_features:increase10m
        expr: |
          sum by (city, feature) (
            (couponry_engine_missing_features_total unless last_over_time(couponry_engine_missing_features_total[1h] offset 10m))
            or increase(couponry_engine_missing_features_total[10m])
          )
      - record: city_feature:couponry_engine_unknown_categories:increase10m
        expr: |
          sum by (city, feature) (
            (couponry_engine_unknown_categories_total unless last_over_time(couponry_engine_unknown_categories_total[1h] offset 10m))
            or increase(couponry_engine_unknown_categories_total[10m])
          )
      - record: city:couponry_engine_unknown_coupons:increase10m
        expr: |
          sum by (city) (
            (couponry_engine_unknown_coupons_total unless last_over_time(couponry_engine_unknown_coupons_total[1h] offset 10m))
            or increase(couponry_engine_unknown_coupons_total[10m])
          )
      - record: instance:couponry_engine_dropped_rows:increase10m
        expr: |
          sum by (instance) (
            (couponry_engine_dropped_rows_total unless last_over_time(couponry_engine_dropped_rows_total[1h] offset 10m))
            or increase(couponry_engine_dropped_rows_total[10m])
          )
      - record: method_code:couponry_failed_calls:increase10m
        expr: |
          sum by (method, code) (
            (couponry_failed_calls_total unless last_over_time(couponry_failed_calls_total[1h] offset 10m))
            or increase(couponry_failed_calls_total[10m])
          )
      - record: kind_outcome:couponry_controller_reports:increase10m
        expr: |
          sum by (kind, outcome) (
            (couponry_controller_reports_total unless last_over_time(couponry_controller_reports_total[1h] offset 10m))
            or increase(couponry_controller_reports_total[10m])
          )
      - record: city_coupon:couponry_controller_discounts_above_terms:increase10m
        expr: |
          sum by (city, coupon) (
            (couponry_controller_discounts_above_terms_total unless last_over_time(couponry_controller_discounts_above_terms_total[1h] offset 10m))
            or increase(couponry_controller_discounts_above_terms_total[10m])
          )

      - record: city:couponry_engine_offers:increase10m
        expr: sum by (city) (city_reason:couponry_engine_offers:increase10m)
      # A share that is based on fewer than 100 offers is too noisy, and is left out.
      - record: city_feature:couponry_engine_missing_features:share10m
        expr: |
          city_feature:couponry_engine_missing_features:increase10m
          / on (city) group_left () (city:couponry_engine_offers:increase10m >= 100)
      - record: city_feature:couponry_engine_unknown_categories:share10m
        expr: |
          city_feature:couponry_engine_unknown_categories:increase10m
          / on (city) group_left () (city:couponry_engine_offers:increase10m >= 100)
      # Dropping the instance label lets the series continue when the leader changes.
      - record: city:couponry_day_purchases:sum
        expr: sum by (city) (max by (city, price, coupon) (couponry_day_purchases))

  - name: couponry-serving
    rules:
      - alert: CouponryNoLeader
        expr: absent(couponry_controller_leading == 1)
        for: 1m
        labels: {severity: page}
        annotations:
          summary: No controller leads, so λ is not being steered.
      - alert: CouponryNoEngines
        expr: max(couponry_engines) == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: No engine is connected to the leader.
      - alert: CouponryProcessDown
        expr: up{job="couponry"} == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Prometheus cannot scrape {{ $labels.instance }}.
      - alert: CouponryEngineSilent
        expr: couponry_engine_silence_seconds > 60
        for: 1m
        labels: {severity: page}
        annotations:
          summary: Engine {{ $labels.instance }} hears from no leader.
      - alert: CouponryEngineBehind
        expr: max(couponry_engine_stale_seconds) > 60
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: An engine is connected, but applies no snapshots.
      - alert: CouponryCityRefused
        expr: couponry_engine_refused_cities > 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Engine {{ $labels.instance }} cannot load a city.
      - alert: CouponryTicksFailing
        expr: increase(couponry_controller_failed_ticks_total[2m]) > 0
        for: 3m
        labels: {severity: page}
        annotations:
          summary: The leader cannot use its ledger.
      - alert: CouponryShedding
        expr: sum by (method) (method_code:couponry_failed_calls:increase10m{code="RESOURCE_EXHAUSTED"}) > 10
        for: 1m
        labels: {severity: page}
        annotations:
          summary: Calls to {{ $labels.method }} are being shed.
      - alert: CouponryCallsFailing
        expr: |
          method_code:couponry_failed_calls:increase10m{method=~"Allocate.*", code!="RESOURCE_EXHAUSTED"}
          > 10 + 0.01 * scalar(sum(city:couponry_engine_offers:increase10m) or vector(0))
          or
          method_code:couponry_failed_calls:increase10m{method=~"Report.*", code!="RESOURCE_EXHAUSTED"}
          > 10 + 0.01 * scalar(sum(kind_outcome:couponry_controller_reports:increase10m) or vector(0))
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Calls to {{ $labels.method }} fail with {{ $labels.code }}.
      - alert: CouponrySlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (rate(couponry_engine_call_seconds_bucket[5m])))
          > 0.025
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Engine {{ $labels.instance }} takes over 25 ms for 1% of calls.
      - alert: CouponryDecisionsDropped
        expr: instance:couponry_engine_dropped_rows:increase10m > 0
        labels: {severity: ticket}
        annotations:
          summary: Engine {{ $labels.instance }} drops rows of the decision log.
      - alert: CouponrySpoolWaiting
        expr: couponry_engine_spool_wait_seconds > 900
        labels: {severity: ticket}
        annotations:
          summary: Engine {{ $labels.instance }} cannot send its decision log to S3.
      - alert: CouponrySpoolFilling
        expr: couponry_engine_spool_share > 0.5
        for: 2m
        labels: {severity: page}
        annotations:
          summary: The spool of engine {{ $labels.instance }} is over half full.
      # The window is short, so that a restart of the store does not page.
      - alert: CouponryCustomerLookupsFailing
        expr: |
          sum by (city) (rate(couponry_engine_customer_lookups_total{outcome!="ok"}[1m]))
          > 0.05 * sum by (city) (rate(couponry_engine_customer_lookups_total[1m]))
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Engines cannot look up customers of {{ $labels.city }}, and withhold limited coupons.
      - alert: CouponryCustomerStoreUnready
        expr: max by (market) (couponry_customer_store_ready) == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: The customer store is down, or is rebuilding the market {{ $labels.market }}.
      - alert: CouponryCustomerStoreBehind
        expr: max(couponry_customer_store_backlog) > 50
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Orders reach the customer store late.
      - alert: CouponryCustomerStoreSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (rate(couponry_engine_store_seconds_bucket[5m])))
          > 0.025
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Engine {{ $labels.instance }} waits over 25 ms for 1% of calls to the customer store.
      - alert: CouponryCertificateExpiring
        expr: min by (setting) (couponry_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The TLS {{ $labels.setting }} of a server expires within 30 days.
      - alert: CouponryCertificateAboutToExpire
        expr: min by (setting) (couponry_certificate_expiry_timestamp_seconds) - time() < 3 * 86400
        for: 10m
        labels: {severity: page}
        annotations:
          summary: The TLS {{ $labels.setting }} of a server expires within 3 days.

  - name: couponry-cities
    rules:
      - alert: CouponryFloorMissed
        expr: |
          max by (city) (couponry_average_price / couponry_floor) < 0.99
          and on (city) couponry_day_elapsed > 0.5
          and on (city) city:couponry_day_purchases:sum >= 200
        for: 15m
        labels: {severity: page}
        annotations:
          summary: The average price in {{ $labels.city }} is over 1% under its floor.
      - alert: CouponryRateExceeded
        expr: |
          max by (city) (couponry_discount_rate / couponry_max_discount_rate) > 1.1
          and on (city) couponry_day_elapsed > 0.5
          and on (city) city:couponry_day_purchases:sum >= 200
        for: 15m
        labels: {severity: page}
        annotations:
          summary: The discount rate in {{ $labels.city }} is over 1.1 times its limit.
      - alert: CouponryCapOverrun
        expr: max by (city) (couponry_spend / couponry_cap) > 1.05
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: Coupon spend in {{ $labels.city }} is over 5% above its cap.
      - alert: CouponryCampaignOverrun
        expr: max by (city) (couponry_campaign_spend / couponry_campaign_budget) > 1.02
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The campaign in {{ $labels.city }} has spent over 2% more than its sum.
      - alert: CouponryCampaignOffPace
        expr: |
          max by (city) (
            abs(couponry_campaign_spend / couponry_campaign_budget - (couponry_campaign_elapsed < 1))
          ) > 0.25
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: The campaign in {{ $labels.city }} spends far faster or slower than its time passes.
      - alert: CouponryPurchaseFeedGap
        expr: |
          changes(city:couponry_day_purchases:sum[10m]) == 0
          and on (city) city:couponry_engine_offers:increase10m >= 200
          and on (city) couponry_day_purchases
        for: 10m
        labels: {severity: page}
        annotations:
          summary: Offers go out in {{ $labels.city }}, but no purchases come back.
      - alert: CouponryReportsRefused
        expr: |
          kind_outcome:couponry_controller_reports:increase10m{outcome="refused"}
          > on (kind) 10 + 0.01 * sum by (kind) (kind_outcome:couponry_controller_reports:increase10m)
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The ledger refuses {{ $labels.kind }} reports.
      # One order is enough. The alert stays for an hour after the last, so that it does not flap.
      - alert: CouponryDiscountAboveTerms
        expr: max_over_time(city_coupon:couponry_controller_discounts_above_terms:increase10m[50m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: Orders in {{ $labels.city }} got more off than the coupon {{ $labels.coupon }} allows.
      - alert: CouponryCouponUnknown
        expr: |
          city:couponry_engine_unknown_coupons:increase10m
          > 10 + 0.01 * (city:couponry_engine_offers:increase10m or 0 * city:couponry_engine_unknown_coupons:increase10m)
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: Backends in {{ $labels.city }} list eligible coupons that are not on the menu.
      - alert: CouponryPcocOff
        expr: |
          max by (city, price, coupon) (
            (couponry_pcoc > 1.25 or couponry_pcoc < 0.8)
            and (couponry_day_purchases >= 400 or couponry_day_purchases * couponry_pcoc >= 400)
          )
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: The model of {{ $labels.city }} misjudges purchases at {{ $labels.price }}{{ $labels.coupon }}.
      # The gap must be both large and past four standard errors of a count.
      - alert: CouponryConversionDrift
        expr: |
          max by (city, arm) (
            abs(couponry_observed_purchases - couponry_predicted_purchases)
            > 0.15 * couponry_predicted_purchases
            > 4 * sqrt(clamp_min(couponry_predicted_purchases, 25))
          )
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: Purchases in {{ $labels.city }}, arm {{ $labels.arm }}, are over 15% from the prediction.
      - alert: CouponryModelOld
        expr: max by (city, arm) (couponry_model_age_seconds) > 30 * 86400
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The model of {{ $labels.city }}, arm {{ $labels.arm }}, is over 30 days old.
      - alert: CouponryDailyJobFailing
        expr: |
          max by (city, step) (couponry_daily_step_failed) > 0
          or max by (city, step) (couponry_daily_step_age_seconds) > 2 * 86400
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The daily step {{ $labels.step }} of {{ $labels.city }} has failed, or has not run for two days.
      - alert: CouponryFeatureMissing
        expr: |
          city_feature:couponry_engine_missing_features:share10m
          - (avg_over_time(city_feature:couponry_engine_missing_features:share10m[1h] offset 1d)
            or 0 * city_feature:couponry_engine_missing_features:share10m)
          > 0.2
        for: 10m
        labels: {severity: page}
        annotations:
          summary: Feature {{ $labels.feature }} in {{ $labels.city }} is missing more than yesterday.
      - alert: CouponryCategoryUnknown
        expr: |
          city_feature:couponry_engine_unknown_categories:share10m
          - (avg_over_time(city_feature:couponry_engine_unknown_categories:share10m[1h] offset 1d)
            or 0 * city_feature:couponry_engine_unknown_categories:share10m)
          > 0.05
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Feature {{ $labels.feature }} in {{ $labels.city }} has new categories.
