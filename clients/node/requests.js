// What a backend asks and reports, checked and put into messages. A protobuf encoder drops a field
// that it does not know and converts a value of the wrong type, so nothing reaches one unchecked.
import { inspect } from "node:util";

const MAX_MICROS = 1e15;

/** `given` with its keys in camelCase. The protos' snake_case is taken too, and any other refused. */
export function fieldsOf(given, known) {
  if (typeof given !== "object" || !given) {
    throw new TypeError(`expected an object of ${known.join(", ")}; not ${inspect(given)}`);
  }
  const fields = {};
  for (const [key, value] of Object.entries(given)) {
    const name = key.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
    if (!known.includes(name)) throw new TypeError(`unknown field '${key}'; there are ${known.join(", ")}`);
    fields[name] ??= value ?? undefined;
  }
  return fields;
}

export function text(value, name) {
  if (typeof value !== "string") throw new TypeError(`${name} must be a string, not ${typeof value}`);
  return value;
}

export function micros(value, name) {
  if (value === undefined) return undefined;
  const amount = typeof value === "bigint" ? Number(value) : value;
  if (!(Number.isInteger(amount) && amount >= 0 && amount <= MAX_MICROS)) {
    throw new TypeError(`${name} must be a whole number from 0 to ${MAX_MICROS}, not ${inspect(amount)}`);
  }
  return amount;
}

export function milliseconds(value, name) {
  if (!(typeof value === "number" && value >= 1 && value < 2 ** 31)) {
    throw new TypeError(`${name} must be a number of milliseconds, at least 1; not ${inspect(value)}`);
  }
  return value;
}

export function addresses(given, name) {
  const listed = [given].flat();
  if (!listed.length || !listed.every((each) => typeof each === "string" && /^(?!https?:\/)./.test(each))) {
    throw new TypeError(`${name} must be an address such as 'host:50051', or an array; not ${inspect(given)}`);
  }
  return listed;
}

function listOf(check, values, name) {
  if (!Array.isArray(values)) throw new TypeError(`${name} must be an array`);
  return values.map((value) => check(value ?? null, `each of ${name}`));
}

/**
 * How to pack a city's features. Only what is certain is packed: a number, or a category spelt as
 * in the vocabulary. The rest goes beside the packed values by name, so the answer is the same as
 * by name even after a deploy.
 */
export class Packing {
  constructor({ schema_id, features }) {
    this.schemaId = schema_id;
    this.slots = new Map(
      features.map(({ name, kind, vocabulary }, place) => {
        const codes = new Map(vocabulary.map((category, code) => [category, code]));
        return [name, { place, codes: kind === "FEATURE_KIND_CATEGORICAL" ? codes : null }];
      }),
    );
  }

  /** Whether the value could be put into `values`. */
  pack(values, name, value) {
    const slot = this.slots.get(name);
    const packed = slot?.codes ? slot.codes.get(value) : value;
    if (!slot || typeof packed !== "number") return false;
    values[slot.place] = packed;
    return true;
  }
}

const CUSTOMER = ["customerId", "features", "basketMicros", "offerToken", "eligibleCoupons", "eligiblePricesMicros"];

/** With no `packing`, every feature goes by name. */
export function allocateRequest(city, customer, packing) {
  const given = fieldsOf(customer, CUSTOMER);
  const request = {
    city: text(city, "city"),
    customer_id: text(given.customerId, "customerId"),
    basket_micros: micros(given.basketMicros, "basketMicros"),
    offer_token: text(given.offerToken ?? "", "offerToken"),
    eligible_coupons: listOf(text, given.eligibleCoupons ?? [], "eligibleCoupons"),
    eligible_prices_micros: listOf(micros, given.eligiblePricesMicros ?? [], "eligiblePricesMicros"),
    schema_id: packing?.schemaId,
    values: new Array(packing?.slots.size ?? 0).fill(NaN),
    numeric: [],
    categorical: [],
  };
  const features = given.features ?? {};
  if (typeof features !== "object") throw new TypeError("features must be an object or a Map");
  for (const [key, raw] of features instanceof Map ? features : Object.entries(features)) {
    const value = plain(key, raw);
    if (value === null || packing?.pack(request.values, key, value)) continue;
    request[typeof value === "string" ? "categorical" : "numeric"].push({ key, value });
  }
  return request;
}

/** Null, a number or a string. */
function plain(name, value) {
  if (typeof value === "number" || typeof value === "string") return value;
  if (value === null || value === undefined) return null;
  if (typeof value === "boolean") return Number(value);
  // A double would round a long id into another.
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  throw new TypeError(`feature '${name}' must be a number, a bigint, a boolean, a string or null`);
}

/** A generous guess at the request's size on the wire. */
export function sizeOf({ values, numeric, categorical, customer_id, offer_token }) {
  const named = [...numeric, ...categorical].map(({ key, value }) => 16 + 3 * (key.length + (value.length ?? 0)));
  return named.reduce((sum, size) => sum + size, 1024 + 4 * values.length + 3 * (customer_id + offer_token).length);
}

export function purchaseMessage(purchase) {
  const given = fieldsOf(purchase, ["purchaseId", "offerToken", "basketMicros", "discountMicros"]);
  return {
    purchase_id: text(given.purchaseId, "purchaseId"),
    offer_token: text(given.offerToken, "offerToken"),
    basket_micros: micros(given.basketMicros, "basketMicros"),
    discount_micros: micros(given.discountMicros, "discountMicros"),
  };
}

export function refundMessage(refund) {
  const given = fieldsOf(refund, ["refundId", "purchaseId", "amountMicros"]);
  return {
    refund_id: text(given.refundId, "refundId"),
    purchase_id: text(given.purchaseId, "purchaseId"),
    amount_micros: micros(given.amountMicros, "amountMicros"),
  };
}
