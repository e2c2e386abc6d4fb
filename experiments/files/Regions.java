// Has ImageJ draw random regions of each kind, and fill each as it reads it back. See regions.py.

import ij.IJ;
import ij.ImagePlus;
import ij.gui.*;
import ij.io.RoiDecoder;
import ij.io.RoiEncoder;
import ij.process.ByteProcessor;
import java.util.Random;

public class Regions {
    static final Random RANDOM = new Random(0);
    static final String[] KINDS = {
        "rectangle", "oval", "rounded", "subpixel-rectangle", "subpixel-oval", "subpixel-rounded",
        "polygon", "subpixel-polygon", "spline", "ellipse", "rotated", "composite"
    };

    static double between(double low, double high) {
        return low + (high - low) * RANDOM.nextDouble();
    }

    static PolygonRoi polygon(boolean whole) {
        int count = 4 + RANDOM.nextInt(6);
        float[] x = new float[count], y = new float[count];
        for (int i = 0; i < count; i++) {
            double radius = between(10, 24), angle = 2 * Math.PI * (i + between(0, 0.7)) / count;
            x[i] = (float) (40 + radius * Math.cos(angle));
            y[i] = (float) (40 + radius * Math.sin(angle));
        }
        PolygonRoi roi = new PolygonRoi(x, y, Roi.POLYGON);
        return whole ? new PolygonRoi(roi.getPolygon(), Roi.POLYGON) : roi;
    }

    static Roi draw(String kind) {
        double x = between(15, 30), y = between(15, 30), w = between(10, 30), h = between(10, 30);
        int arc = (int) between(4, 16);
        switch (kind) {
            case "rectangle": return new Roi((int) x, (int) y, (int) w, (int) h);
            case "oval": return new OvalRoi((int) x, (int) y, (int) w, (int) h);
            case "rounded": return new Roi((int) x, (int) y, (int) w, (int) h, arc);
            case "subpixel-rectangle": return new Roi(x, y, w, h);
            case "subpixel-oval": return new OvalRoi(x, y, w, h);
            case "subpixel-rounded": return new Roi(x, y, w, h, arc);
            case "polygon": return polygon(true);
            case "subpixel-polygon": return polygon(false);
            case "ellipse": return new EllipseRoi(x, y, x + w, y + h, between(0.4, 0.9));
            case "rotated": return new RotatedRectRoi(x, y, x + w, y + h, between(6, 15));
            case "composite": return new ShapeRoi(draw("rounded")).xor(new ShapeRoi(draw("oval")));
            default:
                PolygonRoi roi = polygon(false);
                roi.fitSpline();
                return roi;
        }
    }

    public static void main(String[] arguments) {
        for (String kind : KINDS) {
            for (int number = 0; number < 20; number++) {
                String stem = arguments[0] + "/" + kind + "_" + number;
                RoiEncoder.save(draw(kind), stem + ".roi");
                ByteProcessor pixels = new ByteProcessor(80, 80);
                pixels.setColor(1);
                pixels.fill(RoiDecoder.open(stem + ".roi"));
                IJ.saveAsTiff(new ImagePlus(kind, pixels), stem + ".tif");
            }
        }
        System.out.println("ImageJ " + IJ.getVersion());
    }
}
