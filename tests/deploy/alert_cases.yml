# For `promtool test rules`. Each case lists every alert that fires, so a false alarm fails it too.
rule_files: [../../deploy/monitoring/rules.yml]
evaluation_interval: 1m
group_eval_order: [couponry-counts, couponry-serving, couponry-cities]

tests:
  - name: a healthy system is quiet, through a change of leader and a failed scrape
    interval: 1m
    input_series:
      - {series: 'up{job="couponry", instance="e"}', values: 1x79 0 1x19}
      - {series: 'couponry_controller_leading{instance="a"}', values: 1x89 0x10}
      - {series: 'couponry_controller_leading{instance="b"}', values: 0x90 1x9}
      - {series: couponry_engines, values: 2x100}
      - {series: couponry_engine_stale_seconds, values: 0x100}
      - {series: couponry_engine_silence_seconds, values: 1x89 8 1x9}
      - {series: couponry_engine_refused_cities, values: 0x100}
      - {series: couponry_engine_spool_wait_seconds, values: 0x80 60+60x9 0x9}
      - {series: couponry_engine_spool_share, values: 0x80 0.01+0.01x9 0x9}
      - {series: couponry_controller_failed_ticks_total, values: 0x88 1x11}
      - {series: 'couponry_engine_dropped_rows_total{instance="e"}', values: 500x79 stale 500x19}
      - {series: 'couponry_engine_offers_total{city="a", reason="allocated"}', values: 0+1000x100}
      - {series: 'couponry_engine_missing_features_total{city="a", feature="x"}', values: 0+100x100}
      - {series: 'couponry_engine_unknown_categories_total{city="a", feature="x"}', values: 0+9x100}
      - {series: 'couponry_failed_calls_total{method="Allocate", code="NOT_FOUND"}', values: 0+5x100}
      - {series: 'couponry_failed_calls_total{method="Sync", code="UNAVAILABLE"}', values: 0+500x100}
      - {series: 'couponry_controller_reports_total{kind="purchase", outcome="recorded"}', values: 0+300x100}
      - {series: 'couponry_controller_reports_total{kind="purchase", outcome="refused"}', values: 0+2x100}
      - {series: 'couponry_engine_call_seconds_bucket{le="0.025"}', values: 0+995x100}
      - {series: 'couponry_engine_call_seconds_bucket{le="0.05"}', values: 0+1000x100}
      - {series: 'couponry_engine_call_seconds_bucket{le="+Inf"}', values: 0+1000x100}
      - {series: 'couponry_day_purchases{city="a", price="8"}', values: 0+300x100}
      - {series: 'couponry_pcoc{city="a", price="8"}', values: 1.1x100}
      - {series: 'couponry_day_elapsed{city="a"}', values: 0.9x100}
      - {series: 'couponry_floor{city="a"}', values: 13x100}
      - {series: 'couponry_average_price{city="a"}', values: 12.95x100}
      - {series: 'couponry_cap{city="a"}', values: 1000x100}
      - {series: 'couponry_spend{city="a"}', values: 1010x100}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[25m])
        eval_time: 100m
        exp_samples: []

  - name: with no controller at all there is no leader
    interval: 1m
    promql_expr_test:
      - expr: &firing sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="CouponryNoLeader"}', value: 1}

  - name: broken serving
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 0x20}
      - {series: couponry_engines, values: 0x20}
      - {series: 'up{job="couponry", instance="e"}', values: 0x20}
      - {series: 'couponry_engine_silence_seconds{instance="e"}', values: 0+60x20}
      - {series: couponry_engine_stale_seconds, values: 0+60x20}
      - {series: 'couponry_engine_refused_cities{instance="e"}', values: 1x20}
      - {series: couponry_controller_failed_ticks_total, values: 0+6x20}
      - {series: 'couponry_engine_spool_wait_seconds{instance="e"}', values: 0+60x20}
      - {series: 'couponry_engine_spool_share{instance="e"}', values: 0+0.04x20}
      - {series: 'couponry_engine_call_seconds_bucket{instance="e", le="0.025"}', values: 0+95x20}
      - {series: 'couponry_engine_call_seconds_bucket{instance="e", le="0.05"}', values: 0+100x20}
      - {series: 'couponry_engine_call_seconds_bucket{instance="e", le="+Inf"}', values: 0+100x20}
      - {series: 'couponry_failed_calls_total{method="Allocate", code="INVALID_ARGUMENT"}', values: 0+50x20}
      - {series: 'couponry_failed_calls_total{method="ReportPurchases", code="UNAVAILABLE"}', values: 0+50x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="CouponryNoLeader"}', value: 1}
          - {labels: '{alertname="CouponryNoEngines"}', value: 1}
          - {labels: '{alertname="CouponryProcessDown", job="couponry", instance="e"}', value: 1}
          - {labels: '{alertname="CouponryEngineSilent", instance="e"}', value: 1}
          - {labels: '{alertname="CouponryEngineBehind"}', value: 1}
          - {labels: '{alertname="CouponryCityRefused", instance="e"}', value: 1}
          - {labels: '{alertname="CouponryTicksFailing"}', value: 1}
          - {labels: '{alertname="CouponrySpoolWaiting", instance="e"}', value: 1}
          - {labels: '{alertname="CouponrySpoolFilling", instance="e"}', value: 1}
          - {labels: '{alertname="CouponrySlow", instance="e"}', value: 1}
          - {labels: '{alertname="CouponryCallsFailing", method="Allocate", code="INVALID_ARGUMENT"}', value: 1}
          - {labels: '{alertname="CouponryCallsFailing", method="ReportPurchases", code="UNAVAILABLE"}', value: 1}

  - name: one burst that creates its counter is seen, and then forgotten
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x30}
      - {series: 'couponry_failed_calls_total{method="Allocate", code="RESOURCE_EXHAUSTED"}', values: _x10 900x20}
      - {series: 'couponry_engine_dropped_rows_total{instance="e"}', values: _x10 900x20}
      - {series: 'couponry_controller_reports_total{kind="purchase", outcome="refused"}', values: _x10 900x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="CouponryShedding", method="Allocate"}', value: 1}
          - {labels: '{alertname="CouponryDecisionsDropped", instance="e"}', value: 1}
          - {labels: '{alertname="CouponryReportsRefused", kind="purchase"}', value: 1}
      - expr: *firing
        eval_time: 25m
        exp_samples: []

  - name: budgets and PCOC alert only on enough evidence
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x40}
      - {series: 'couponry_average_price{city="late"}', values: 12.5x40}
      - {series: 'couponry_average_price{city="early"}', values: 12.5x40}
      - {series: 'couponry_average_price{city="tiny"}', values: 12.5x40}
      - {series: 'couponry_floor{city="late"}', values: 13x40}
      - {series: 'couponry_floor{city="early"}', values: 13x40}
      - {series: 'couponry_floor{city="tiny"}', values: 13x40}
      - {series: 'couponry_day_elapsed{city="late"}', values: 0.8x40}
      - {series: 'couponry_day_elapsed{city="early"}', values: 0.1x40}
      - {series: 'couponry_day_elapsed{city="tiny"}', values: 0.8x40}
      - {series: 'couponry_day_purchases{city="late", price="8"}', values: 450x40}
      - {series: 'couponry_day_purchases{city="late", price="16"}', values: 50x40}
      - {series: 'couponry_day_purchases{city="early", price="8"}', values: 450x40}
      - {series: 'couponry_day_purchases{city="tiny", price="8"}', values: 20x40}
      - {series: 'couponry_pcoc{city="late", price="8"}', values: 0.7x40}
      - {series: 'couponry_pcoc{city="late", price="16"}', values: 10x40}
      - {series: 'couponry_pcoc{city="tiny", price="8"}', values: 2x40}
      - {series: 'couponry_cap{city="late"}', values: 1000x40}
      - {series: 'couponry_spend{city="late"}', values: 1100x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="CouponryFloorMissed", city="late"}', value: 1}
          - {labels: '{alertname="CouponryCapOverrun", city="late"}', value: 1}
          - {labels: '{alertname="CouponryPcocOff", city="late", price="8"}', value: 1}
          - {labels: '{alertname="CouponryPcocOff", city="late", price="16"}', value: 1}

  - name: a menu's purchases count over all its coupons, towards its rate and its PCOC
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x40}
      - {series: 'couponry_discount_rate{city="over"}', values: 0.06x40}
      - {series: 'couponry_max_discount_rate{city="over"}', values: 0.05x40}
      - {series: 'couponry_day_elapsed{city="over"}', values: 0.8x40}
      - {series: 'couponry_day_purchases{city="over", coupon="ten"}', values: 150x40}
      - {series: 'couponry_discount_rate{city="near"}', values: 0.052x40}
      - {series: 'couponry_max_discount_rate{city="near"}', values: 0.05x40}
      - {series: 'couponry_day_elapsed{city="near"}', values: 0.8x40}
      - {series: 'couponry_day_purchases{city="near", coupon="ten"}', values: 450x40}
      - {series: 'couponry_discount_rate{city="early"}', values: 0.09x40}
      - {series: 'couponry_max_discount_rate{city="early"}', values: 0.05x40}
      - {series: 'couponry_day_elapsed{city="early"}', values: 0.1x40}
      - {series: 'couponry_day_purchases{city="early", coupon="ten"}', values: 450x40}
      - {series: 'couponry_day_purchases{city="over", coupon="none"}', values: 150x40}
      - {series: 'couponry_pcoc{city="near", coupon="ten"}', values: 0.5x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="CouponryRateExceeded", city="over"}', value: 1}
          - {labels: '{alertname="CouponryPcocOff", city="near", coupon="ten"}', value: 1}

  - name: a campaign alerts when it is overspent, or off its pace while it runs
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x40}
      - {series: 'couponry_campaign_budget{city="even"}', values: 1000x40}
      - {series: 'couponry_campaign_spend{city="even"}', values: 550x40}
      - {series: 'couponry_campaign_elapsed{city="even"}', values: 0.5x40}
      - {series: 'couponry_campaign_budget{city="fast"}', values: 1000x40}
      - {series: 'couponry_campaign_spend{city="fast"}', values: 600x40}
      - {series: 'couponry_campaign_elapsed{city="fast"}', values: 0.3x40}
      - {series: 'couponry_campaign_budget{city="slow"}', values: 1000x40}
      - {series: 'couponry_campaign_spend{city="slow"}', values: 100x40}
      - {series: 'couponry_campaign_elapsed{city="slow"}', values: 0.6x40}
      - {series: 'couponry_campaign_budget{city="ended"}', values: 1000x40}
      - {series: 'couponry_campaign_spend{city="ended"}', values: 400x40}
      - {series: 'couponry_campaign_elapsed{city="ended"}', values: 1x40}
      - {series: 'couponry_campaign_budget{city="overspent"}', values: 1000x40}
      - {series: 'couponry_campaign_spend{city="overspent"}', values: 1030x40}
      - {series: 'couponry_campaign_elapsed{city="overspent"}', values: 0.95x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="CouponryCampaignOffPace", city="fast"}', value: 1}
          - {labels: '{alertname="CouponryCampaignOffPace", city="slow"}', value: 1}
          - {labels: '{alertname="CouponryCampaignOverrun", city="overspent"}', value: 1}

  - name: drift must be large and more than chance; an old model alerts
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x40}
      - {series: 'couponry_predicted_purchases{city="fewer", arm="a"}', values: 2000x40}
      - {series: 'couponry_observed_purchases{city="fewer", arm="a"}', values: 1600x40}
      - {series: 'couponry_predicted_purchases{city="more", arm="a"}', values: 2000x40}
      - {series: 'couponry_observed_purchases{city="more", arm="a"}', values: 2400x40}
      - {series: 'couponry_predicted_purchases{city="slight", arm="a"}', values: 100000x40}
      - {series: 'couponry_observed_purchases{city="slight", arm="a"}', values: 95000x40}
      - {series: 'couponry_predicted_purchases{city="noisy", arm="a"}', values: 100x40}
      - {series: 'couponry_observed_purchases{city="noisy", arm="a"}', values: 70x40}
      - {series: 'couponry_predicted_purchases{city="dawn", arm="a"}', values: 0.2x40}
      - {series: 'couponry_observed_purchases{city="dawn", arm="a"}', values: 5x40}
      - {series: 'couponry_model_age_seconds{city="slight", arm="a"}', values: 2700000x40}
      - {series: 'couponry_model_age_seconds{city="noisy", arm="a"}', values: 2000000x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="CouponryConversionDrift", city="fewer", arm="a"}', value: 1}
          - {labels: '{alertname="CouponryConversionDrift", city="more", arm="a"}', value: 1}
          - {labels: '{alertname="CouponryModelOld", city="slight", arm="a"}', value: 1}

  - name: a daily step fails in one city, and is overdue in another
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x15}
      - {series: 'couponry_daily_step_failed{city="broken", step="retrain"}', values: 1x15}
      - {series: 'couponry_daily_step_failed{city="fine", step="retrain"}', values: 0x15}
      - {series: 'couponry_daily_step_age_seconds{city="fine", step="retrain"}', values: 90000x15}
      - {series: 'couponry_daily_step_age_seconds{city="idle", step="results"}', values: 180000x15}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CouponryDailyJobFailing", city="broken", step="retrain"}', value: 1}
          - {labels: '{alertname="CouponryDailyJobFailing", city="idle", step="results"}', value: 1}

  - name: one city's purchase feed stops, across a change of leader; another city is asleep
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x35}
      - {series: 'couponry_engine_offers_total{city="cut", reason="allocated"}', values: 0+100x35}
      - {series: 'couponry_engine_offers_total{city="asleep", reason="allocated"}', values: 0+1x35}
      - {series: 'couponry_day_purchases{city="cut", price="8", instance="a"}', values: 0+10x10 100x16 stale}
      - {series: 'couponry_day_purchases{city="cut", price="8", instance="b"}', values: _x28 100x7}
      - {series: 'couponry_day_purchases{city="asleep", price="8"}', values: 5x35}
    promql_expr_test:
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="CouponryPurchaseFeedGap", city="cut"}', value: 1}

  - name: a feature that breaks alerts, and one that is always sparse does not
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x1480}
      - {series: 'couponry_engine_offers_total{city="a", reason="allocated"}', values: 0+100x1480}
      - {series: 'couponry_engine_missing_features_total{city="a", feature="sparse"}', values: 0+60x1480}
      - {series: 'couponry_engine_missing_features_total{city="a", feature="broken"}', values: _x1460 100+100x20}
      - {series: 'couponry_engine_unknown_categories_total{city="a", feature="sparse"}', values: 0+10x1480}
      - {series: 'couponry_engine_unknown_categories_total{city="a", feature="renamed"}', values: _x1460 10+10x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 1480m
        exp_samples:
          - {labels: '{alertname="CouponryFeatureMissing", city="a", feature="broken"}', value: 1}
          - {labels: '{alertname="CouponryCategoryUnknown", city="a", feature="renamed"}', value: 1}

  # The tests' clock starts at 0, so an expiry time is also the number of seconds that are left.
  - name: a certificate alerts 30 days ahead and pages 3 days ahead, until every server has a new one
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x45}
      # 29 days, then 2 days, then a year.
      - {series: 'couponry_certificate_expiry_timestamp_seconds{setting="certificate", instance="a"}', values: 2505600x14 172800x14 31536000x15}
      - {series: 'couponry_certificate_expiry_timestamp_seconds{setting="certificate", instance="b"}', values: 31536000x45}
      # 31 days.
      - {series: 'couponry_certificate_expiry_timestamp_seconds{setting="authority", instance="a"}', values: 2678400x45}
    promql_expr_test:
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - {labels: '{alertname="CouponryCertificateExpiring", setting="certificate"}', value: 1}
      - expr: *firing
        eval_time: 29m
        exp_samples:
          - {labels: '{alertname="CouponryCertificateExpiring", setting="certificate"}', value: 1}
          - {labels: '{alertname="CouponryCertificateAboutToExpire", setting="certificate"}', value: 1}
      - expr: *firing
        eval_time: 45m
        exp_samples: []

  - name: a discount above its terms alerts for an hour, even if it is the first of its counter
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x160}
      - {series: 'couponry_controller_discounts_above_terms_total{city="a", coupon="first"}', values: _x90 1x70}
      - {series: 'couponry_controller_discounts_above_terms_total{city="a", coupon="again"}', values: 3x89 4x70}
      - {series: 'couponry_controller_discounts_above_terms_total{city="a", coupon="long ago"}', values: 5x160}
    promql_expr_test:
      - expr: *firing
        eval_time: 140m
        exp_samples:
          - {labels: '{alertname="CouponryDiscountAboveTerms", city="a", coupon="first"}', value: 1}
          - {labels: '{alertname="CouponryDiscountAboveTerms", city="a", coupon="again"}', value: 1}
      - expr: *firing
        eval_time: 160m
        exp_samples: []

  - name: a customer store that is down pages, and so does its rebuild, until it is whole
    interval: 15s
    input_series:
      - {series: couponry_controller_leading, values: 1x100}
      # Down from minute 5, and rebuilding from minute 10 to 15.
      - {series: 'couponry_engine_customer_lookups_total{city="a", outcome="ok"}', values: 0+100x20 2000x39 2100+100x39}
      - {series: 'couponry_engine_customer_lookups_total{city="a", outcome="failed"}', values: _x21 100+100x19 2000x59}
      - {series: 'couponry_engine_customer_lookups_total{city="a", outcome="unready"}', values: _x41 100+100x19 2000x39}
      - {series: 'couponry_customer_store_ready{market="m"}', values: 1x20 0x39 1x39}
    promql_expr_test:
      - expr: *firing
        eval_time: 9m
        exp_samples: &store_down
          - {labels: '{alertname="CouponryCustomerLookupsFailing", city="a"}', value: 1}
          - {labels: '{alertname="CouponryCustomerStoreUnready", market="m"}', value: 1}
      - expr: *firing
        eval_time: 15m
        exp_samples: *store_down
      - expr: *firing
        eval_time: 17m
        exp_samples: []

  - name: a restart of the store, a few timeouts and a short backlog are quiet
    interval: 15s
    input_series:
      - {series: couponry_controller_leading, values: 1x100}
      - {series: 'couponry_engine_customer_lookups_total{city="restart", outcome="ok"}', values: 0+100x22 2200x2 2300+100x74}
      - {series: 'couponry_engine_customer_lookups_total{city="restart", outcome="failed"}', values: 0x22 100 200 300x75}
      - {series: 'couponry_customer_store_ready{market="m"}', values: 1x22 0x2 1x74}
      - {series: 'couponry_engine_customer_lookups_total{city="few", outcome="ok"}', values: 0+97x100}
      - {series: 'couponry_engine_customer_lookups_total{city="few", outcome="failed"}', values: 0+3x100}
      - {series: couponry_customer_store_backlog, values: 3x22 900x12 3x64}
      - {series: 'couponry_engine_store_seconds_bucket{instance="e", le="0.025"}', values: 0+995x100}
      - {series: 'couponry_engine_store_seconds_bucket{instance="e", le="0.05"}', values: 0+1000x100}
      - {series: 'couponry_engine_store_seconds_bucket{instance="e", le="+Inf"}', values: 0+1000x100}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[25m])
        eval_time: 25m
        exp_samples: []

  - name: a slow customer store and a lasting backlog each raise a ticket
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x20}
      - {series: couponry_customer_store_backlog, values: 0+20x20}
      - {series: 'couponry_engine_store_seconds_bucket{instance="e", le="0.025"}', values: 0+950x20}
      - {series: 'couponry_engine_store_seconds_bucket{instance="e", le="0.05"}', values: 0+1000x20}
      - {series: 'couponry_engine_store_seconds_bucket{instance="e", le="+Inf"}', values: 0+1000x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CouponryCustomerStoreBehind"}', value: 1}
          - {labels: '{alertname="CouponryCustomerStoreSlow", instance="e"}', value: 1}

  - name: unknown coupons alert if they are common and last, and not just after a change of menu
    interval: 1m
    input_series:
      - {series: couponry_controller_leading, values: 1x110}
      - {series: 'couponry_engine_offers_total{city="common", reason="allocated"}', values: 0+1000x110}
      - {series: 'couponry_engine_unknown_coupons_total{city="common"}', values: _x70 100+100x40}
      - {series: 'couponry_engine_offers_total{city="rare", reason="allocated"}', values: 0+1000x110}
      - {series: 'couponry_engine_unknown_coupons_total{city="rare"}', values: 0+5x110}
      - {series: 'couponry_engine_offers_total{city="changed", reason="allocated"}', values: 0+1000x110}
      - {series: 'couponry_engine_unknown_coupons_total{city="changed"}', values: _x90 1000+1000x9 10000x10}
      - {series: 'couponry_engine_unknown_coupons_total{city="no offers"}', values: 0+100x110}
    promql_expr_test:
      - expr: *firing
        eval_time: 105m
        exp_samples:
          - {labels: '{alertname="CouponryCouponUnknown", city="common"}', value: 1}
          - {labels: '{alertname="CouponryCouponUnknown", city="no offers"}', value: 1}
