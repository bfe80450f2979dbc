//! HdrHistogram's percentile distribution, in nanoseconds.

use anyhow::Result;
use hdrhistogram::Histogram;
use heapquake_driver::Results;

/// File systems allow 255 bytes in a name.
const LONGEST_NAME: usize = 200;

/// A file's name and text for each histogram.
pub(crate) fn files(results: &Results) -> Result<Vec<(String, String)>> {
    let file = |(number, (label, histogram)): (usize, (String, Histogram<u64>))| {
        let name = if label.len() > LONGEST_NAME { format!("{}~{number}", &label[..LONGEST_NAME]) } else { label };
        (name + ".hgrm", table(&histogram))
    };
    Ok(super::histograms::histograms(results)?.into_iter().enumerate().map(file).collect())
}

fn table(histogram: &Histogram<u64>) -> String {
    let mut text = format!("{:>12} {:>14} {:>10} {:>14}\n\n", "Value", "Percentile", "TotalCount", "1/(1-Percentile)");
    let mut total = 0;
    for step in histogram.iter_quantiles(5) {
        total += step.count_since_last_iteration();
        let (value, quantile) = (step.value_iterated_to() as f64, step.quantile_iterated_to());
        let one_in = if quantile < 1.0 { format!(" {:14.2}", 1.0 / (1.0 - quantile)) } else { String::new() };
        text += &format!("{value:12.3} {quantile:14.12} {total:10}{one_in}\n");
    }
    let sub_buckets = (2 * 10u32.pow(histogram.sigfig().into())).next_power_of_two();
    text += &format!("#[Mean    = {:12.3}, StdDeviation   = {:12.3}]\n", histogram.mean(), histogram.stdev());
    text += &format!("#[Max     = {:12.3}, Total count    = {:12}]\n", histogram.max() as f64, histogram.len());
    text + &format!("#[Buckets = {:12}, SubBuckets     = {sub_buckets:12}]\n", histogram.buckets())
}
