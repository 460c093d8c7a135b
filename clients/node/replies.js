// What a backend gets back, from the messages.
import { micros } from "./requests.js";

/** What a coupon's terms take off a basket, as the controller will work it out. */
export function discountMicros(terms, basketMicros) {
  if (terms && !("percentOff" in terms)) throw new TypeError("terms must be an offer's terms");
  const basket = micros(basketMicros ?? null, "basketMicros");
  if (!terms || basket < terms.minBasketMicros) return 0;
  const share = (BigInt(basket) * BigInt(Math.round(terms.percentOff * 1e6))) / 100_000_000n;
  return Math.min(Number(share) + terms.amountOffMicros, terms.maxDiscountMicros || basket, basket);
}

/** "paused" for REASON_PAUSED, and "unspecified" for a value that a later release added. */
function word(name, prefix) {
  return typeof name === "string" ? name.slice(prefix.length).toLowerCase() : "unspecified";
}

function termsFrom(coupon) {
  return {
    name: coupon.name,
    percentOff: coupon.percent_off,
    amountOffMicros: coupon.amount_off_micros,
    maxDiscountMicros: coupon.max_discount_micros,
    minBasketMicros: coupon.min_basket_micros,
    sendCostMicros: coupon.send_cost_micros,
    appliesTo: coupon.applies_to,
  };
}

export function offerFrom(offer, request) {
  const priced = offer.price_micros + offer.coupon_micros > 0 || request.basket_micros !== undefined;
  return {
    token: offer.token,
    couponName: offer.coupon_name,
    terms: offer.terms && termsFrom(offer.terms),
    priceMicros: priced ? offer.price_micros : null,
    couponMicros: priced ? offer.coupon_micros : null,
    reason: word(offer.reason, "REASON_"),
    cause: "",
    expiresAt: new Date(offer.expires_at_ms),
    shownAgain: offer.shown_again,
    arm: offer.arm,
    modelVersion: offer.model_version,
    lambda: offer.lambda_value,
    conversion: offer.conversion,
  };
}

export function cityFrom({ features, ladder_micros, menu }) {
  return {
    features: features.map(({ name, kind, vocabulary }) => ({ name, kind: word(kind, "FEATURE_KIND_"), vocabulary })),
    form: menu ? word(menu.form, "MENU_FORM_") : "list_price",
    coupons: menu?.coupons.map(termsFrom) ?? [],
    ladderMicros: ladder_micros,
    listPriceMicros: menu?.list_price_micros || ladder_micros.at(-1) || null,
  };
}

/** What an engine gives when coupons stop. There is no `city` if it was never described. */
export function baseline(city, request, error) {
  const allows = (limit, wanted) => !limit.length || limit.includes(wanted);
  const { coupons = [], ladderMicros = [], listPriceMicros } = city ?? {};
  const eligible = coupons.findLast(
    ({ name }, rung) =>
      allows(request.eligible_coupons, name) && allows(request.eligible_prices_micros, ladderMicros[rung]),
  );
  const terms = (ladderMicros.length ? (eligible ?? coupons.at(-1)) : coupons[0]) ?? null;
  const basket = listPriceMicros ?? request.basket_micros ?? null;
  const couponMicros = basket === null ? null : discountMicros(terms, basket);
  return {
    token: "",
    couponName: terms?.name ?? "",
    terms,
    priceMicros: basket === null ? null : basket - couponMicros,
    couponMicros,
    reason: "fallback",
    cause: error.message,
    expiresAt: new Date(),
    shownAgain: false,
    arm: "",
    modelVersion: "",
    lambda: 0,
    conversion: 0,
  };
}

export function outcomeFrom({ status, reason }) {
  return { status: word(status, "OUTCOME_STATUS_"), reason };
}
